"""extract-traces and create-dataset, and the checks before an upload."""

import json
import tomllib
from pathlib import Path

import pytest

from evalfleet.traces import dataset_file
from tests.traces.archives import DAY, WHERE, load, put, record, run

PASS, FAIL = record("PASS"), record("FAIL")


def write(name, content, encoding="utf-8"):
    text = content if isinstance(content, str) else json.dumps(content)
    Path(name).write_text(text, encoding=encoding)


def nested(depth):
    return {"in": nested(depth - 1)} if depth else "x"


def test_every_trace_is_kept_or_explained(extract):
    folder = put(run("a", PASS)).parent
    put(run("a", PASS), time="110000")
    put(run("a-child", trace_id="a"))
    put(run("b", FAIL), bare=True)
    put(run("failed", PASS, error="Timeout"))
    put(run("silent", PASS, outputs={"text": " "}))
    put(run("unasked", PASS, inputs={}))
    put(run("deep", PASS, inputs=nested(95)))
    put(run("orphan", PASS, trace_id=None, dotted_order="20250901T1Zlost.20250901T2Zorphan"))
    for number in range(5):
        put(run(f"unjudged{number}"))
    write(folder / "_summary.json", "not read")
    corrupt = {"cut_1.json": '{"trace": {', "list_1.json": "[]", "pit_1.json": "[" * 100_000}
    for name, text in corrupt.items():
        write(folder / name, text)
    (folder / "folder_1.json").mkdir()

    result = extract()

    head = {"date": DAY, "project": "shop", "trace_count": 2, "trace_ids": ["a", "b"]}
    assert head.items() <= result.file.items()
    assert result.file["corrupt_files"] == sorted([*corrupt, "folder_1.json"])
    assert all(name in result.stderr for name in corrupt)
    assert {name: why for name, why in result.file["skipped"].items() if "unj" not in name} == {
        "failed": "the run failed (Timeout)",
        "silent": "no AI output",
        "unasked": "no inputs",
        "deep": "nested over 90 levels deep",
        "lost": "no root run in this day's folder",
    }
    for line in ("Kept 2 of 12 traces.", "5 left out: no human feedback", "and 2 more"):
        assert line in result.stdout


def test_an_example_has_the_documented_form(create):
    put(run("a", record("FAIL", score=0), inputs={"query": "Café?", "human_verdict": "FAIL"}))
    assert create().examples == [
        {
            "id": "a",
            "inputs": {"query": "Café?"},
            "outputs": {"confidence": 0.85, "decision": "PASS"},
            "reference": {"human_verdict": "FAIL", "feedback_score": 0.0},
            "metadata": {"trace_id": "a", "date": DAY, "project": "shop"},
        }
    ]


def test_the_start_and_the_end_of_a_run_make_one(create):
    put(run("a", PASS, inputs=None), time="010000")
    put(run("a", end_time=None, outputs={"decision": "thinking"}), time="020000")
    (example,) = create().examples
    assert (example["inputs"], example["outputs"]["decision"]) == ({"query": "Review a"}, "PASS")


ASK = {"type": "human", "content": "Hi", "id": "1"}
REPLY = {"type": "ai", "content": "Hello", "tool_calls": []}
CALL = {"type": "ai", "content": "", "tool_calls": [{"id": "c", "name": "f", "args": {"x": 1}}]}
RESULT = {"type": "tool", "content": "2", "tool_call_id": "c"}


def serialized(kind, content):
    return {"type": "constructor", "id": ["langchain", kind], "kwargs": {"content": content}}


@pytest.mark.parametrize(
    ("messages", "outputs"),
    [
        ([ASK], {"messages": [ASK, CALL, RESULT, REPLY]}),
        ([ASK, CALL, RESULT, REPLY], {"messages": [ASK, CALL, RESULT, REPLY]}),
        ([["user", "Hi"]], {"output": REPLY}),
        ([ASK], REPLY | {"content": [{"type": "thinking"}, {"type": "text", "text": "Hello"}]}),
        ([ASK], {"choices": [{"message": {"role": "assistant", "content": "Hello"}}]}),
        ([ASK], {"generations": [[{"text": "Hello"}]]}),
        (
            [[serialized("HumanMessage", "Hi")]],
            {"generations": [[{"message": serialized("AIMessageChunk", "Hello")}]]},
        ),
    ],
)
def test_a_chat_becomes_its_question_and_its_last_reply(create, messages, outputs):
    put(run("a", PASS, inputs={"messages": messages}, outputs=outputs))
    (example,) = create().examples
    assert example["inputs"] == {"messages": [{"role": "user", "content": "Hi"}]}
    assert example["outputs"] == {"answer": "Hello"}


def test_earlier_tool_calls_stay_in_the_conversation(create):
    history = [ASK, CALL, RESULT, REPLY, ASK]
    put(run("a", PASS, inputs={"messages": history}, outputs={"messages": [*history, REPLY]}))
    turns = create().examples[0]["inputs"]["messages"]
    assert [turn["role"] for turn in turns] == ["user", "assistant", "tool", "assistant", "user"]
    assert turns[1]["tool_calls"][0]["function"] == {"name": "f", "arguments": '{"x":1}'}
    assert turns[2]["tool_call_id"] == "c"


@pytest.mark.parametrize("last", [ASK, CALL, RESULT])
def test_an_agent_that_never_replied_has_no_output(extract, last):
    put(run("a", PASS, outputs={"messages": [REPLY, last]}))
    assert extract().file["skipped"] == {"a": "no AI output"}


def test_the_job_lines_name_the_field_that_holds_verdicts(create):
    for name, verdict in zip("abcd", [PASS, FAIL, FAIL, FAIL], strict=True):
        put(run(name, verdict, outputs={"why": "Because", "result": {"call": "pass"}}))
    result = create()
    job = tomllib.loads(result.stdout.split("\n\n")[-1])
    assert job["models"][0] == "recorded/outputs.result.call"
    assert job["system"] == "Reply with one of: FAIL, PASS"
    assert result.stderr == ""


def test_a_ranking_that_would_mislead_is_warned_of(create):
    put(run("a", PASS, inputs={"text": "Lyon"}, outputs={"text": "Lyon"}))
    put(run("b", PASS, outputs={"count": 3}, inputs={"count": 3}))
    warnings = create().stderr
    for expected in ("equals any verdict", "new models would see it", "missing from 1 of 2"):
        assert expected in warnings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_are_read_however_they_were_saved(create, encoding):
    question = "Où est passé le café crème de Hélène, déjà ?"
    trace = run("a", PASS, inputs={"query": question, "age": float("nan")})
    write(put(trace), json.dumps(trace, ensure_ascii=False), encoding)
    result = create()
    assert result.examples[0]["inputs"] == {"query": question, "age": None}
    assert ("guess" in result.stderr) == (encoding == "cp1252")


def test_keys_stay_out_of_the_dataset(create, monkeypatch):
    monkeypatch.setenv("SHOP_API_KEY", "sk-12345-abcde")
    put(run("a", PASS, inputs={"query": "Use sk-12345-abcde"}))
    assert create().examples[0]["inputs"] == {"query": "Use [key hidden]"}


def test_the_archive_is_found_from_another_folder(lse, monkeypatch, tmp_path):
    put(run("a", PASS), root="vault")
    gone = put(run("b", PASS), root="vault")
    lse("extract-traces", *WHERE, "--data-dir", "vault", "--output", "out/ids.json")
    gone.unlink()
    monkeypatch.chdir("out")
    assert "1 left out: not in the archive" in lse("create-dataset", "--traces", "ids.json").stdout
    assert len(load(tmp_path / "out/dataset.json")["examples"]) == 1


@pytest.mark.parametrize(
    ("project", "date", "message"),
    [
        ("shop", "2025-02-30", "YYYY-MM-DD"),
        ("shop", "20250901", "YYYY-MM-DD"),
        ("shop", "2025-09-02", f"days run from {DAY}"),
        ("shpo", DAY, "Did you mean 'shop'?"),
        ("../data/shop", DAY, "There is no folder"),
        ("x" * 300, DAY, "There is no folder"),
        (" ", DAY, "--project must be a name"),
    ],
)
def test_a_wrong_project_or_day_is_explained(lse, project, date, message):
    put(run("a", PASS))
    assert message in lse("extract-traces", "--project", project, "--date", date, code=2).stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"trace_ids": "a"}, 'no "trace_ids" list'),
        ({"trace_ids": []}, "lists no traces"),
        ({"trace_ids": ["a", 5]}, "item 2 of trace_ids"),
        ({"trace_ids": ["z"]}, "dataset.json was not written"),
        ({"date": None}, "traces.json: date"),
        ({"version": 2}, "Upgrade"),
    ],
)
def test_a_bad_list_of_traces_leaves_the_old_dataset(lse, change, message):
    put(run("a", PASS))
    write("dataset.json", "old")
    write("traces.json", {"date": DAY, "project": "shop", "trace_ids": ["a"]} | change)
    assert message in lse("create-dataset", code=2).stderr
    assert Path("dataset.json").read_bytes() == b"old"


def test_nothing_is_written_over_the_input_or_past_the_limit(lse, extract, monkeypatch):
    put(run("a", PASS))
    extract()
    assert "overwrite" in lse("create-dataset", "--output", "./traces.json", code=2).stderr
    monkeypatch.setattr(dataset_file, "MAX_BYTES", 200)
    assert "would pass the limit" in lse("create-dataset", code=2).stderr
    assert not list(Path().glob("dataset*"))


def test_an_eval_type_shapes_the_dataset_and_drops_what_does_not_fit(create):
    write(
        "eval_types.toml",
        '[triage]\ninputs = { question = "tickets.-1.text" }\noutputs = ["decision"]\n'
        'reference = ["feedback_score"]',
    )
    ticket = {"tickets": [{"text": "Old"}, {"text": "Refund?"}], "user": 7}
    put(run("a", record("PASS", score=1), inputs=ticket))
    put(run("b", record("PASS", score=1)))
    put(run("c", PASS, inputs=ticket))
    result = create("--eval-type", "triage")
    (example,) = result.examples
    assert example["inputs"] == {"question": "Refund?"}
    assert example["outputs"] == {"decision": "PASS"}
    assert example["reference"] == {"human_verdict": "PASS", "feedback_score": 1}
    assert "no inputs.tickets.-1.text, which 'triage' needs\n      b: it has query" in result.stdout
    assert "no reference.feedback_score" in result.stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[triag]\ninputs = "query"', "Did you mean 'triag'?"),
        ("[triage", "not valid TOML"),
        ("triage = 3", "must be a table"),
        ('[triage]\ninput = ["query"]', "Did you mean 'inputs'?"),
        ("[triage]\ninputs = [1]", "must list fields"),
        ('[triage]\ninputs = ["a.text", "b.text"]', "two fields one name"),
        ("#" * 1_000_001, "over the limit"),
    ],
    ids=range(7),
)
def test_a_bad_eval_type_is_explained(lse, extract, text, message):
    put(run("a", PASS))
    extract()
    write("mine.toml", text)
    options = ("--eval-type", "triage", "--eval-types", "mine.toml")
    assert message in lse("create-dataset", *options, code=2).stderr


GOOD = {"id": "a", "inputs": {"q": "?"}, "reference": {"human_verdict": "PASS"}}


@pytest.mark.parametrize(
    ("examples", "message"),
    [
        (None, 'no "examples" list'),
        ([], "has no examples"),
        ([GOOD, GOOD], "example 2: 'a' is an earlier example's id"),
        ([GOOD | {"inputs": "?"}], '"inputs" must be an object'),
        ([GOOD | {"reference": None, "outputs": {"a": 1}}], '"reference" must be an object'),
        ([GOOD | {"reference": {"human_verdict": "", "n": 1}}], '"human_verdict" is empty'),
        ([GOOD | {"metadata": []}], '"metadata" must be an object'),
        ([GOOD | {"inputs": nested(95)}], "nested over 90"),
        ([7] * 12, "and 2 more"),
    ],
)
def test_a_bad_dataset_is_refused_before_langsmith_is_asked(lse, examples, message):
    write("dataset.json", {"examples": examples})
    assert message in lse("upload", "--name", "reviews", code=2).stderr
