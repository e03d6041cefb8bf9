import csv
import io
import json
import random

import pytest

from evalfleet.records import Provenance, Pruned, Span, Usage
from evalfleet.report import export_attempts, export_rows
from evalfleet.report.export import ATTEMPT_FIELDS, ROW_FIELDS
from evalfleet.report.formats import as_csv, as_jsonl
from tests.report.stores import Run


def spent(tokens):
    return Usage(input_tokens=tokens, output_tokens=tokens * 2, cost_usd=tokens / 4)


@pytest.fixture
def stored(tmp_path):
    run = Run(tmp_path)
    results = run.add("a", 4)
    results.answer(2, error="HTTP 500")
    results.score(1, results.answer(1), {}, error="unreadable")
    results.append(Pruned(example_id="q0", repeat=0, payer="target", usage=spent(100)))
    results.launch(Provenance(git_commit="old"), target_source="v1")
    results.answer(0, error="refused", usage=spent(1))
    results.score(0, results.answer(0, inputs_hash="0" * 16, usage=spent(2)), 0, usage=spent(10))
    provenance = Provenance(git_commit="new", git_dirty=True, versions={"python": "3"})
    results.launch(provenance, target_source="v2", endpoint="http://127.0.0.1:1")
    span = Span(id="s", attempt_id="x", name="lookup", started_at=1, ended_at=2)
    answer = results.answer(0, output="yes", cut_off=True, usage=spent(4), spans=[span])
    results.score(0, answer, {}, error="busy", usage=spent(20))
    results.score(0, answer, 1, comments={"exact": "same"}, usage=spent(40))
    return run.stored


def fields(lines, *names):
    return [tuple(line[name] for name in names) for line in lines]


def test_every_row_is_exported_in_dataset_order_with_all_it_cost(stored):
    rows = list(export_rows(stored))
    assert fields(rows, "example_id", "status", "output", "scores", "error") == [
        ("q0", "scored", "yes", {"exact": 1}, None),
        ("q1", "score_error", "answer 1", {}, "exact: unreadable"),
        ("q2", "target_error", None, {}, "HTTP 500"),
        ("q3", "pending", None, {}, None),
    ]
    usage = fields(rows, "input_tokens", "output_tokens", "cost_usd", "judge_input_tokens")
    assert usage[:2] == [(107, 214, 26.75, 70), (None, None, None, None)]
    assert fields(rows, "comments", "cut_off", "attempts")[0] == ({"exact": "same"}, True, 3)
    assert {tuple(row) for row in rows} == {ROW_FIELDS}


def test_attempts_come_oldest_first_each_with_its_own_story(stored):
    attempts = list(export_attempts(stored))
    assert [line["example_id"] for line in attempts] == ["q0", "q0", "q0", "q1", "q2"]
    assert {tuple(line) for line in attempts} == {ATTEMPT_FIELDS}
    assert fields(attempts[:3], "attempt", "status", "scores", "counts", "inputs_changed") == [
        (1, "target_error", {}, False, False),
        (2, "scored", {"exact": 0}, False, True),
        (3, "scored", {"exact": 1}, True, False),
    ]
    assert fields(attempts[:3], "input_tokens", "judge_input_tokens", "git_commit") == [
        (1, None, "old"),
        (2, 10, "old"),
        (4, 60, "new"),
    ]
    assert fields(attempts, "git_dirty", "versions", "target_source", "endpoint")[2] == (
        (True, {"python": "3"}, "v2", "http://127.0.0.1:1")
    )
    assert [span["name"] for span in attempts[2]["spans"]] == ["lookup"]


def through_csv(value):
    text = "".join(as_csv([{"a": value, "b": 1}], ("a", "b")))
    (row,) = csv.DictReader(io.StringIO(text, newline=""))
    return row["a"]


@pytest.mark.parametrize(
    "formula", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", " \n=1", "＝1", "-1\n=2"]
)
def test_csv_neutralises_formulas(formula):
    assert through_csv(formula) == "'" + formula


@pytest.mark.parametrize("value", ["-5", "-0.25", "+3", "-1e-5", "-2,125", "-4%", -7, "a=b"])
def test_csv_leaves_numbers_alone(value):
    assert through_csv(value) == str(value)


def test_any_text_comes_back_from_either_format():
    chance = random.Random(8)
    for _ in range(300):
        text = "x" + "".join(chance.choices('",;\r\n\\\0\x1b\x7f\x85\x9b\u2028\u202eé模🙂', k=8))
        assert through_csv(text) == text
        (line,) = "".join(as_jsonl([{"output": text}])).splitlines()
        assert line.isprintable()
        assert json.loads(line) == {"output": text}
