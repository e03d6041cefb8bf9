"""Write the sample of a new stored format: `python -m tests.frozen.freeze format-2`."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.langsmith_server import LangSmithServer
from tests.model_server import ModelServer, add, completion, error
from tests.project import Project
from tests.traces import archives

STORES = {"json": "json://evals", "sqlite": "sqlite://evals.db"}
JOB = {
    "dataset": "sums.csv",
    "models": ["lab/a", {"id": "hot", "model": "lab/b", "params": {"temperature": 1.2}}],
    "prompt": "Add: {question}",
    "scorers": ["exact", "checks.py:short"],
    "judge": "lab/judge",
    "concurrency": 1,
    "retries": 0,
    "langsmith": True,
}
PRICES = {name: {"input": 1, "output": 2} for name in ("a", "b", "judge")}
LOOP = """
    import sys
    from evalfleet import Result, SessionManager
    session = SessionManager("own-loop", storage=sys.argv[1])
    with session.evaluation("halves"):
        done = session.completed_items("halves")
        print(len(done))
        session.add_results("halves", [Result(n, "é", n / 2) for n in range(3) if n not in done])
"""


def answering(call):
    return "CORRECT. It adds up." if call.model == "judge" else add(call)


def freeze_executions(project, store):
    """Four of six examples: a pruned attempt, a target error and a score error among them."""
    server = project.server

    def script(call):
        first_prompt = server.calls_to(call.model)[0].prompt
        if call.model == "a" and call.prompt == first_prompt and call.nth == 1:
            return completion("", finish="content_filter")
        if call.model == "b" and call.prompt == first_prompt:
            return error(400, "too long", code="context_length_exceeded")
        is_last_verdict = call.model == "judge" and len(server.calls_to("judge")) == 7
        return error(500) if is_last_verdict else answering(call)

    server.script = script
    project.write(
        "sums.csv", "question,answer\n" + "".join(f"{n} + 1 (é),{n + n % 2}\n" for n in range(6))
    )
    project.write("checks.py", "def short(output):\n    return len(output) < 3\n")
    project.job(**JOB, store=store, lab={"prices": PRICES})
    with LangSmithServer() as langsmith:
        project.env |= langsmith.env
        project.run("run", "--name", "job", "--limit", 4, code=1)
        project.run("resume", code=1)
        held = {"projects": langsmith.projects, "datasets": langsmith.datasets}
        project.write("langsmith.json", json.dumps(held, indent=2))
    project.run("prune")
    project.write("loop.py", LOOP)
    project.python("loop.py", store)
    for name in ("job", "own-loop"):
        project.write(f"{name}.export.jsonl", project.run("export", name).stdout)
    project.write("job.report.json", project.run("report", "job", "--json").stdout)


def freeze_traces(project):
    archives.put(archives.run("t1", archives.record("PASS")), root=project.folder / "data")
    for arguments in (
        ("extract-traces", *archives.WHERE, "--output", "traces.json"),
        ("create-dataset", "--traces", "traces.json", "--output", "dataset.json"),
    ):
        project.python("-c", "from evalfleet.cli.lse import main; main()", "eval", *arguments)


def keep(folder, destination):
    """Without locks, logs, caches, or the path that it was made in."""
    for path in folder.glob("evals/*/execution.jsonl"):
        path.write_bytes(path.read_bytes().replace(bytes(folder), b"/sample"))
    for path in folder.glob("evals.db"):
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute("UPDATE records SET json = replace(json, ?, '/sample')", [str(folder)])
            database.execute("VACUUM")
    left_out = shutil.ignore_patterns(
        ".evalfleet", "*.lock*", "*.holder", "__pycache__", "evalfleet.toml"
    )
    shutil.copytree(folder, destination, ignore=left_out)


def main(name):
    for kind in (*STORES, "traces"):
        with TemporaryDirectory() as folder, closing(ModelServer()) as server:
            project = Project(Path(folder).resolve(), server)
            freeze_executions(project, STORES[kind]) if kind in STORES else freeze_traces(project)
            keep(project.folder, Path(__file__).parent / name / kind)


if __name__ == "__main__":
    main(sys.argv[1])
