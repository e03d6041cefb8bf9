"""Which feedback makes a verdict."""

import random

import pytest

from tests.traces.archives import put, record, run


def stats(key="final_verdict", **fields):
    return {"feedback_stats": {key: fields}}


def records(*items):
    return {"feedback_records": list(items)}


def says(comment):
    return stats(comments=[comment])


@pytest.mark.parametrize(
    ("feedback", "verdict"),
    [
        (says("Human verdict: PASS"), "PASS"),
        (says("Checked twice.\nhuman verdict:  FAIL. The price is wrong"), "FAIL"),
        (says("**Human verdict:** NEEDS REVIEW - ask legal"), "NEEDS REVIEW"),
        (says("AI verdict: PASS\nHuman verdict: FAIL, sadly"), "FAIL"),
        (says("Human\xa0verdict\xa0:\xa0FAIL\tsee notes"), "FAIL"),
        (says("Human verdict:\r\nPASS\r\n"), "PASS"),
        (says("Verdict: 1,200.50"), "1,200.50"),
        (says("Verdict: Paris, France"), "Paris, France"),
        (says("Human verdict: St. Louis"), "St. Louis"),
        (says("Human verdict: U.S."), "U.S."),
        (says("Human verdict: billing - refund"), "billing - refund"),
        (says("Human verdict: No. 5"), "No. 5"),
        (says("Human verdict: Passport (lost)"), "Passport (lost)"),
        (says("Human verdict: NYC, NY"), "NYC, NY"),
        (says('**Human verdict: "Lyon"**'), "Lyon"),
        (says("Human verdict: **Lyon**."), "Lyon"),
        (says("Human verdict: **pass**."), "pass"),
        (says("approved"), "approved"),
        (stats(avg=1, n=1, comments=["PASS"]), "PASS"),
        (stats("topic", n=2, values={"billing": 2, "other": 0}), "billing"),
        (stats("thumbs", n=2, avg=0.0, comments=["awful"]), 0),
        (stats("stars", n=2, avg=0.5, stdev=0), 0.5),
        (stats(sources=["app", "model"], comments=["Verdict: A", "Human verdict: B"]), "B"),
        (records(record(score=False)), 0),
        (records(record(4)), 4),
        (records(record("007")), "007"),
        (records(record({"verdict": "FAIL", "why": "slow"})), "FAIL"),
        (records(record(score=0, correction={"answer": "Lyon"})), "Lyon"),
        (records(record("PASS"), record("pass ", key="second_look")), "PASS"),
        (records(record("PASS"), record(key="speed", score=0)), "PASS"),
        (records(record("PASS"), record(key="note", comment="Thanks")), "PASS"),
        (records(record("PASS"), record("FAIL", source="model")), "PASS"),
        (records(record("PASS")) | stats(values={"PASS": 1, "FAIL": 1}), "PASS"),
    ],
)
def test_the_verdict_is_read(create, feedback, verdict):
    put(run("a", **feedback))
    (example,) = create().examples
    assert repr(example["reference"]["human_verdict"]) == repr(verdict)


@pytest.mark.parametrize(
    ("feedback", "reason"),
    [
        ({}, "no human feedback"),
        (records(record("PASS", source="model")) | says("Human verdict: PASS"), "only a model's"),
        (records(record("PASS", source="auto_eval")), "only a model's"),
        (records(record("A", feedback_source={"metadata": {"__run": {}}})), "only a model's"),
        (stats(avg=1, sources=["model"], comments=["Human verdict: A"]), "only a model's"),
        (stats(avg=1, sources=[{"type": "__ls_composite_feedback"}]), "only a model's"),
        (says("AI verdict: PASS"), "gives no verdict"),
        (records(record(key="note", comment="Thanks")), "gives no verdict"),
        (records(record("PASS"), record("FAIL")), "(final_verdict = FAIL, final_verdict = PASS)"),
        (records(record("PASS"), record("rude", key="tone")), "conflicting"),
        (records(record("PASS", comment="Human verdict: FAIL")), "conflicting"),
        (records(record("PASS", score=1), record(score=0)), "conflicting"),
        (records(record(score=1), record(score=0)), "conflicting"),
        (stats(comments=["Human verdict: PASS", "Human verdict: FAIL"]), "conflicting"),
        (stats(n=2, avg=0.5, comments=["Human verdict: PASS"]), "conflicting"),
        (stats(n=2, avg=3, min=1, max=5), "conflicting"),
    ],
)
def test_no_verdict_is_guessed(extract, feedback, reason):
    put(run("a", **feedback))
    result = extract()
    assert result.file["trace_ids"] == []
    assert reason in result.file["skipped"]["a"]


def test_the_reference_keeps_the_score_and_the_correction(create):
    put(run("a", record("FAIL", score=0.25, correction={"x": 1}), record("FAIL", score=0.75)))
    reference = {"human_verdict": "FAIL", "feedback_score": 0.5, "correction": {"x": 1}}
    assert create().examples[0]["reference"] == reference


def test_the_chosen_key_settles_a_conflict_and_carries_over(create, extract):
    put(run("a", record("PASS"), record("rude", key="tone")))
    put(run("b", record("PASS")))
    assert "--feedback-key" in extract().stderr
    assert "no feedback under the key 'tone'" in extract("--feedback-key", "tone").stdout
    assert [each["reference"] for each in create(key="tone").examples] == [
        {"human_verdict": "rude"}
    ]


def test_what_was_assumed_is_said(extract):
    put(run("a"))
    put(run("step", record("PASS"), trace_id="a"))
    put(run("b", **stats("thumbs", n=1, avg=1)))
    warnings = extract().stderr
    for expected in ("child run", "who gave", "bare score", "final_verdict label (1), thumbs"):
        assert expected in warnings


def test_a_models_score_on_a_child_is_not_human_in_the_roots_summary(extract):
    put(run("a", **stats("quality", n=1, avg=1)))
    put(run("step", record(key="quality", score=1, source="model"), trace_id="a"))
    assert "only a model's" in extract().file["skipped"]["a"]


def test_an_edited_record_counts_in_its_later_form(create):
    put(run("a", record("FAIL", id="f", modified_at="2025-09-03T00:00:00")), time="010000")
    put(run("a", record("PASS", id="f", modified_at="2025-09-02T00:00:00")), time="020000")
    assert [each["reference"]["human_verdict"] for each in create().examples] == ["FAIL"]


def test_runs_of_any_shape_are_kept_or_explained(create, extract):
    chance = random.Random(6)
    words = "key value score comment correction feedback_source type role content messages"
    words += " generations choices message text kwargs id n avg values sources comments tool_calls"
    atoms = [None, True, 0, 0.5, "", "ai", "user", "constructor", "Human verdict: A", "\ud800"]

    def anything(depth):
        kind = chance.randrange(4) if depth else 0
        if kind == 0:
            return chance.choice(atoms)
        if kind == 1:
            return [anything(depth - 1) for _ in range(chance.randrange(3))]
        return {word: anything(depth - 1) for word in chance.sample(words.split(), 4)}

    for number in range(300):
        fields = {name: anything(4) for name in ("inputs", "outputs")}
        fields |= {"feedback_stats": {"verdict": anything(2)}}
        put(run(f"t{number}", anything(2), record(anything(1), score=anything(1)), **fields))
    listed = extract().file
    assert len(listed["trace_ids"]) + len(listed["skipped"]) == 300
    assert [example["id"] for example in create().examples] == listed["trace_ids"]
