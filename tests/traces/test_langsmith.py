"""fetch-traces, upload and the whole way."""

import json
import tomllib

import pytest

from tests.traces.archives import DAY, WHERE, load

LSE = ("-m", "evalfleet.cli.lse", "eval")
QUERY = "POST .*/runs/query"


def command(project, *arguments, **options):
    return project.run(*arguments, program=LSE, **options)


def archived(project):
    return {load(path)["trace"]["id"]: path for path in project.folder.rglob("[!_]*_*.json")}


def scores(project):
    return {
        entry["model"]: (entry["scored"], entry["scores"]["exact"]["mean"])
        for entry in project.report()["models"]
    }


def test_from_production_traces_to_a_ranking(project, server, langsmith, receiver):
    shop = langsmith.add_project("shop")
    langsmith.page_size = 4
    cases = [("ALLOW", "ALLOW"), ("ALLOW", "BLOCK"), ("BLOCK", "BLOCK"), ("BLOCK", "BLOCK")]
    for number, (ai, human) in enumerate([*cases, ("ALLOW", None)]):
        root = langsmith.add_run(
            shop,
            start_time=f"{DAY}T10:00:0{number}",
            inputs={"query": f"Order {number}"},
            outputs={"why": "A hunch", "decision": ai},
        )
        langsmith.add_run(shop, root, f"{DAY}T10:01:00", outputs={"text": "A step"})
        langsmith.add_feedback(root, "judge", value="ALLOW", source="model")
        if human:
            langsmith.add_feedback(root, "review", 1, "app", comment=f"Human verdict: {human}")
    project.write(
        ".env", f"EVAL_API_ENDPOINT={receiver.endpoint}\nEVAL_API_SECRET='{receiver.secret}'"
    )

    assert (
        "5 traces (10 runs, 9 feedback records)" in command(project, "fetch-traces", *WHERE).stdout
    )
    assert "Kept 4 of 5 traces." in command(project, "extract-traces", *WHERE).stdout
    created = command(
        project, "create-dataset", "--traces", "traces.json", "--output", "dataset.json"
    )
    uploaded = command(project, "upload", "--dataset", "dataset.json", "--name", "orders")
    names = ("--dataset-name", "orders", "--experiment-prefix", "exp", "--eval-type", "accuracy")
    assert "Status: Initiated" in command(project, "run", *names).stdout

    assert [request.json["dataset_name"] for request in receiver.seen] == ["orders"]
    (dataset,) = langsmith.datasets.values()
    assert uploaded.stdout.splitlines() == [
        "Dataset uploaded successfully!",
        f"Dataset ID: {dataset['id']}",
        "Dataset Name: orders",
        "Examples: 4",
    ]
    examples = sorted(langsmith.examples_of(dataset), key=lambda each: each["inputs"]["query"])
    assert [(e["inputs"], e["outputs"], e["metadata"]["ai_output"]) for e in examples] == [
        (
            {"query": f"Order {number}"},
            {"human_verdict": human, "feedback_score": 1},
            {"why": "A hunch", "decision": ai},
        )
        for number, (ai, human) in enumerate(cases)
    ]

    job = tomllib.loads(created.stdout.split("\n\n")[-1])
    server.script = lambda call: "allow"
    system = {"role": "system", "content": "Reply with one of: ALLOW, BLOCK"}
    prompts = [[system, {"role": "user", "content": f"Order {number}"}] for number in range(4)]
    for source, recorded in [
        (job["dataset"], job["models"][0]),
        ("langsmith:orders", "recorded/ai_output.decision"),
    ]:
        server.calls.clear()
        project.job(**job | {"dataset": source, "models": [recorded, "lab/new"]}, langsmith=False)
        project.run("run")
        assert scores(project) == {recorded: (4, 0.75), "lab/new": (4, 0.25)}
        assert sorted((call.body["messages"] for call in server.calls), key=str) == prompts


def busy_day(langsmith):
    shop = langsmith.add_project("shop")
    langsmith.page_size = 2
    fields = {"inputs": {"q": "?"}, "outputs": {"a": "!"}}
    return [langsmith.add_run(shop, None, f"{DAY}T0{hour}:00:00", **fields) for hour in range(8)]


@pytest.mark.parametrize("old", [False, True])
def test_a_killed_fetch_continues_where_it_was(lse, project, langsmith, old):
    runs = busy_day(langsmith)
    langsmith.old = old
    langsmith.fail("GET /feedback", skip=2, times=1, then=lambda: process.kill())
    process = project.start("fetch-traces", *WHERE, program=LSE)
    project.finish(process, code=None)
    assert len(archived(project)) == 4
    langsmith.requests.clear()

    assert "8 traces" in lse("fetch-traces", *WHERE).stdout

    assert langsmith.count(QUERY) == 2
    assert set(archived(project)) == {run["id"] for run in runs}


def test_a_refused_cursor_starts_the_day_again_and_a_later_fetch_brings_new_feedback(
    lse, langsmith
):
    runs = busy_day(langsmith)
    langsmith.fail(QUERY, status=400, skip=1, times=2)
    assert "same command again" in lse("fetch-traces", *WHERE, code=1).stderr
    assert "has not finished" in lse("extract-traces", *WHERE).stderr
    assert "Starting the day again" in lse("fetch-traces", *WHERE).stderr

    langsmith.add_feedback(runs[0], "review", source="app", value="PASS")
    lse("fetch-traces", *WHERE)
    result = lse("extract-traces", *WHERE)
    assert ("Kept 1 of 8 traces." in result.stdout, result.stderr) == (True, "")


def test_a_trace_stays_whole_across_midnight_and_names_stay_inside_the_archive(
    lse, project, langsmith
):
    shop = langsmith.add_project("../../shop")
    before = langsmith.add_run(shop, start_time="2025-08-31T23:59:59.5")
    langsmith.add_run(shop, before, f"{DAY}T00:00:00.2")
    root = langsmith.add_run(shop, start_time=f"{DAY}T23:59:59.5")
    child = langsmith.add_run(shop, root, "2025-09-02T00:00:00.2")
    langsmith.add_run(shop, start_time="2025-09-02T00:00:00")
    odd = langsmith.add_run(shop, start_time=f"{DAY}T14:00:00+02:00", id="../../up")

    lse("fetch-traces", "--project", shop["name"], "--date", DAY, "--data-dir", "a/b/c")

    files = archived(project)
    assert set(files) == {root["id"], child["id"], odd["id"]}
    assert {path.parents[2] for path in files.values()} == {project.folder / "a/b/c"}
    assert files[root["id"]].name == f"{root['id']}_235959.json"
    assert files[odd["id"]].name.endswith("_120000.json")


def test_an_unknown_project_is_named_with_the_nearest(lse, project, langsmith):
    langsmith.add_project("shops")
    assert "Did you mean 'shops'?" in lse("fetch-traces", *WHERE, code=2).stderr
    assert not (project.folder / "data").exists()


def test_an_upload_that_is_cut_short_repeated_or_extended_makes_no_duplicates(
    lse, project, langsmith
):
    def example(number, verdict="PASS"):
        metadata = {"trace_id": f"t{number}"} if number > 2 else {}
        return {"inputs": {"q": "?"}, "reference": {"human_verdict": verdict}, "metadata": metadata}

    def upload(examples, code=0):
        project.write("dataset.json", json.dumps({"examples": examples}))
        return lse("upload", "--name", "orders", "--description", "Mine", code=code)

    examples = [example(number) for number in range(150)]
    langsmith.fail("POST .*examples", status=None, times=1, written=True)
    langsmith.fail("POST .*examples", status=400)
    assert "did not finish" in upload(examples, code=1).stderr
    langsmith.recover()
    assert "50 added, 0 updated, 100 unchanged" in upload(examples).stderr
    later = [example(150), example(9, "FAIL"), example(8)]
    assert "1 added, 1 updated, 1 unchanged" in upload(later).stderr

    (dataset,) = langsmith.datasets.values()
    assert (len(langsmith.examples_of(dataset)), dataset["description"]) == (151, "Mine")
