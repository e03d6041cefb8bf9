import pytest

from evalfleet import mirrors
from evalfleet.errors import JobError
from evalfleet.job import JudgeSpec
from tests.mirrors.stores import Results, sums


def results_in(folder, count, **settings):
    return Results(folder, sums(count), langsmith=False, braintrust=True, **settings)


def test_a_retry_replaces_its_row_and_removes_the_old_spans(braintrust, tmp_path):
    results = results_in(tmp_path, 2).complete([0], steps=1)
    results.answer(1, error="boom", steps=3)
    braintrust.fail("insert", status=None, times=1, written=True)
    braintrust.fail("insert")
    assert results.sync() == 1
    [experiment] = braintrust.experiments.values()
    failed = braintrust.rows_of(experiment)[1]
    assert (failed["error"], len(braintrust.children_of(experiment))) == ("boom", 5)

    braintrust.recover()
    braintrust.fail(status=429, times=2)
    assert results.complete([1], steps=1).sync() == 0
    rows, children = braintrust.rows_of(experiment), braintrust.children_of(experiment)
    assert [row["scores"] for row in rows] == [{"exact": 1}] * 2
    assert (rows[1]["id"], rows[1]["error"]) == (failed["id"], None)
    attempts = {row["span_id"]: row["metadata"]["attemptId"] for row in rows}
    assert list(attempts.values()) == list(results.attempts.values())
    assert [c["metadata"]["attemptId"] == attempts[c["root_span_id"]] for c in children] == [
        True
    ] * 4
    assert (experiment["name"], experiment["metadata"]["scored_rows"]) == (
        results.experiment.name,
        2,
    )


def test_scores_are_brought_between_0_and_1_or_said_to_be_left_out(braintrust, tmp_path):
    results = results_in(tmp_path, 2, judge=[JudgeSpec(model="j", name="quality", scale=(1, 5))])
    for n, key in enumerate(["quality", "length"]):
        results.answer(n)
        results.score(n, 4, key)
    assert results.sync() == 0
    rows = braintrust.rows_of(*braintrust.experiments.values())
    assert [row["scores"] for row in rows] == [{"quality": 0.75}, {}]
    assert rows[1]["metadata"]["scores"] == {"length": 4}
    assert any("'length'" in line for line in results.said)


def test_verify_restores_rows_and_a_deleted_experiment(braintrust, tmp_path):
    results = results_in(tmp_path, 6).complete(steps=1)
    results.sync()
    [experiment] = braintrust.experiments.values()
    events = braintrust.events[experiment["id"]]
    whole = dict(events)
    events.pop(braintrust.rows_of(experiment)[0]["id"])
    events["stray"] = braintrust.children_of(experiment)[-1] | {"id": "stray"}
    assert results.sync(verify=True) == 0
    assert events == whole

    braintrust.experiments.clear()
    assert results.sync(verify=True) == 0
    assert braintrust.events[next(iter(braintrust.experiments))] == whole


def test_one_mirror_being_down_does_not_hold_up_the_other(braintrust, langsmith, tmp_path):
    results = Results(tmp_path, sums(3), braintrust=True).complete()
    langsmith.fail()
    assert results.sync() == 3
    assert len(braintrust.rows_of(*braintrust.experiments.values())) == 3


@pytest.mark.parametrize(("key", "message"), [("", "needs a key"), ("sk-wrong-123", "refused")])
def test_a_bad_key_is_a_job_error(braintrust, tmp_path, monkeypatch, key, message):
    monkeypatch.setenv("BRAINTRUST_API_KEY", key)
    with pytest.raises(JobError, match=message):
        mirrors.check(results_in(tmp_path, 1).stored.execution.job)
