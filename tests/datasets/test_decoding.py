import subprocess
import sys

import pytest

from evalfleet.errors import JobError
from evalfleet.support.decoding import read_text


@pytest.fixture
def read(tmp_path):
    def written(data):
        (tmp_path / "file").write_bytes(data)
        return read_text(tmp_path / "file")

    return written


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_text_is_the_same_however_it_was_saved(read, encoding, ending):
    text = 'system = "Répondez en français"\nrepeats = 2\n'
    assert read(text.replace("\n", ending).encode(encoding)) == text


@pytest.mark.parametrize(
    ("page", "text"),
    [
        *(
            ("cp1252", text)
            for text in ["très tôt", "Größe", "¿Mañana?", "São João", "Perché è così"]
        ),
        *(
            ("cp1252", text)
            for text in ["blå æble, Bjørn", "£5 or €6", "“Wait…”—no", "3 m³ at 5 °C"]
        ),
        *(("cp1250", text) for text in ["hlavní město", "Počet", "tři", "Plzeň", "žluťoučký kůň"]),
        *(
            ("cp1250", text)
            for text in ["Łódź", "Gdańsk", "pięć", "Győr", "najveći čovjek", "ţară"]
        ),
        ("cp1254", "Türkiye'nin başkenti çok sıcak değil"),
        ("cp1251", "Какой город является столицей России?"),
        ("cp932", "日本の首都はどこですか"),
    ],
)
def test_a_legacy_code_page_is_recognised_from_a_few_words(read, page, text):
    assert read(f"question\n{text}\n".encode(page)) == f"question\n{text}\n"


def test_an_accent_far_into_a_file_is_found(read):
    assert read(b"plain\n" * 400_000 + "café".encode("cp1252")).endswith("plain\ncafé")


def test_damage_is_named_by_line_rather_than_read_as_a_code_page(read):
    with pytest.raises(JobError, match="line 300001: "):
        read("café\r\n".encode() * 300_000 + b"caf\xe9\r\n")


def test_an_unreadable_file_is_a_job_error(tmp_path):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(JobError, match="Cannot read"):
            read_text(path)


def test_plain_text_needs_no_heavy_library(tmp_path):
    (tmp_path / "file").write_text("café", encoding="utf-8")
    program = (
        "import pathlib, sys, evalfleet.datasets, evalfleet.support.decoding as decoding;"
        "decoding.read_text(pathlib.Path('file'));"
        "print({'charset_normalizer', 'python_calamine', 'langsmith'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path).strip() == b"set()"
    )


def test_a_guess_is_announced_once_for_a_file(read, capsys):
    read("système".encode())
    assert capsys.readouterr().err == ""
    for _ in range(2):
        read("Réponds en français".encode("cp1252"))
    assert capsys.readouterr().err.count("read as cp1252, which is a guess") == 1
