import random

import pytest

from evalfleet.config import load_job
from evalfleet.errors import JobError

START = 'dataset = "d.csv"\nmodels = ["lab/a"]\n'
WHOLE = """
dataset = "questions.csv"
models = ["lab/small", { id = "hot", model = "lab/small", params = { temperature = 1.2 } }]
params = { max_tokens = 9 }
prompt = "Répondez : {question}"
scorers = ["exact", { scorer = "numeric", name = "near", tolerance = 0.5 }]
judge = { model = "lab/big", rubric = "Polite?", name = "style", scale = [1, 5] }
budget_usd = 20

[columns]
input = "question"

[providers.lab]
base_url = "http://127.0.0.1:8000/v1"
prices = { small = { input = 0.5, output = 1.5 } }
"""


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "evalfleet.toml"
    path.write_bytes(text.encode(encoding))
    return load_job(path)


def test_shorthands_are_spelled_out(tmp_path):
    job = load(tmp_path, WHOLE)
    assert [(spec.id, spec.model, spec.params) for spec in job.models] == [
        ("lab/small", "lab/small", {"max_tokens": 9}),
        ("hot", "lab/small", {"max_tokens": 9, "temperature": 1.2}),
    ]
    assert (job.scorers[1].name, job.scorers[1].options) == ("near", {"tolerance": 0.5})
    assert (job.judge[0].scale, job.columns.input) == ((1, 5), ["question"])
    assert job.path(job.dataset) == tmp_path / "questions.csv"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_file_may_be_saved_as_windows_saves_it(tmp_path, encoding):
    assert load(tmp_path, WHOLE.replace("\n", "\r\n"), encoding) == load(tmp_path, WHOLE)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('models = ["lab/a"]', "`dataset` is missing"),
        (START + "concurency = 3", "Did you mean 'concurrency'"),
        (START + "[providers.lab]\nbase_uri = 'x'", "in `providers.lab`. Did you mean 'base_url'"),
        (START + "[columns]\nrepeats = 2", "above the first"),
        (START + "concurrency = 0", "`concurrency`: expected a whole number >= 1"),
        (START + 'timeout = "5"', "`timeout`: expected a number, got text"),
        (START + "timeout = nan", "`timeout`"),
        (START + "prompt = “Hi”", "straight quotes"),
        (START + 'target = "C:\\Users\\app.py:f"', "single quotes"),
        (START + "params = { api_key = 'sk' }", "hold a key"),
        (START + "scorers = [{ scorer = 'c.py:f', api_key = 'sk' }]", "hold a key"),
        (START + "tracker = 'd.csv'", "a .json file of its own"),
        (START + 'tracker = "~no-such-user/e.json"', "not a usable path"),
        (START + "store = 'redis://:hunter2@host'", "no password"),
        (START + "judge = { model = 'x/y', scale = [5, 1] }", "lowest, highest"),
        (START + "x = " + "[" * 5000, "nests too deeply"),
        ('dataset = "d"\nmodels = ["a/b", "a/b"]', "listed twice"),
        ('dataset = "d"\nmodels = [{ model = "a/b", temperature = 1 }]', "params = { temperature"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, text, said):
    with pytest.raises(JobError) as refusal:
        load(tmp_path, text)
    assert said in str(refusal.value) and "evalfleet.toml" in str(refusal.value)


def test_any_value_for_any_key_is_taken_or_refused_in_words(tmp_path):
    chance = random.Random(11)
    keys = [
        "dataset",
        "models",
        "judge",
        "scorers",
        "columns",
        "providers",
        "ray",
        "params",
        "store",
        "node",
        "timeout",
    ]
    inner = ["model", "id", "scorer", "input", "params", "prices", "scale", "lab", "name"]

    def value(depth):
        match chance.randrange(3 if depth else 1):
            case 0:
                return chance.choice(['"x/y"', '""', "1", "-2.5", "true", "1979-05-27", "inf"])
            case 1:
                return f"[{', '.join(value(depth - 1) for _ in range(chance.randrange(3)))}]"
        return "{" + ", ".join(f"{k} = {value(depth - 1)}" for k in chance.sample(inner, 1)) + "}"

    outcomes = set()
    for _ in range(1500):
        settings = {"dataset": '"d"', "models": '"x/y"', chance.choice(keys): value(3)}
        try:
            load(tmp_path, "\n".join(f"{key} = {text}" for key, text in settings.items()))
            outcomes.add("taken")
        except JobError:
            outcomes.add("refused")
    assert outcomes == {"taken", "refused"}
