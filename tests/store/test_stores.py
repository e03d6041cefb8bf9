"""What is particular to one store."""

import json
import shutil
import sqlite3
from contextlib import closing

from evalfleet.store.jsonl import JsonStream
from tests.model_server import HANG, add
from tests.project import Project, wait_until


def test_a_json_file_cut_at_any_byte_keeps_its_whole_lines(tmp_path):
    lines = [b'{"a": "\xc3\xa9"}', b'{"b": [1, {"c": 2}]}']
    whole = b"\xef\xbb\xbf" + b"\n\n".join(lines) + b"\n"
    path = tmp_path / "cut.jsonl"
    for size in range(3, len(whole) + 1):
        for ending in (b"", b"\0\0"):  # as a power cut may leave it
            path.write_bytes(whole[:size] + ending)
            stream = JsonStream(path)
            kept = [line for line in lines if line + b"\n" * bool(ending) in whole[:size]]
            assert [line for _, line in stream.scan()] == kept
            stream.append(b"{}")
            assert [line for _, line in stream.scan()] == [*kept, b"{}"]
            stream.close()


def test_the_sqlite_views_answer_in_sql(project):
    project.dataset(3)
    project.job(models=["lab/a", "lab/b"], store="sqlite://evals.db")
    project.run("run")
    with closing(sqlite3.connect(project.folder / "evals.db")) as database:
        assert database.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        query = "SELECT model, name, avg(value), count(*) FROM scores GROUP BY 1, 2"
        assert database.execute(query).fetchall() == [(f"lab/{m}", "exact", 1, 3) for m in "ab"]
        query = "SELECT DISTINCT output FROM answers WHERE example_id = 'q2'"
        assert database.execute(query).fetchall() == [("3",)]


def test_someone_elses_database_is_left_alone(project):
    with closing(sqlite3.connect(project.folder / "app.db")) as database:
        database.execute("CREATE TABLE records (x)")
    project.dataset(1)
    project.job(store="sqlite://app.db")
    assert "other program's database" in project.run("run", code=2).stderr


def test_a_copy_is_whole_and_resumes_without_the_original(project, server):
    project.dataset(4)
    project.job()
    project.run("run", "--limit", 2)
    project.run("copy", "--to", "sqlite://evals.db")
    shutil.rmtree(project.folder / ".evalfleet")
    project.run("resume", "--limit", 4)
    assert len(server.calls) == len(project.rows()) == 4


def test_a_rebuilt_tracker_follows_a_copy_to_its_newer_results(project, server):
    project.dataset(4)
    project.job()
    project.run("run", "--limit", 2)
    project.run("copy", "--to", "sqlite://evals.db")
    project.run("resume", "--limit", 4)
    (project.folder / "executions.json").unlink()
    assert len(project.rows()) == len(server.calls) == 4


def test_a_third_partys_store_that_fails_is_named_without_a_traceback(project, redis_plugin):
    project.dataset(1)
    project.job(store="redis://127.0.0.1:9")
    done = project.run("run", code=None)
    assert done.returncode and "The store redis://127.0.0.1:9 failed" in done.stderr
    assert not project.server.calls


def test_a_store_may_be_passed_as_an_object(project, redis_plugin):
    project.dataset(2)
    project.job()
    project.write(
        "main.py",
        f"""
        import evalfleet
        from redis_store import RedisStore
        store = RedisStore("{redis_plugin}")
        evalfleet.run(store=store, limit=1)
        print(evalfleet.resume(store=store, limit=2).models[0].scored)
        session = evalfleet.SessionManager("own", storage=store)
        with session.evaluation("e"):
            session.add_results("e", [evalfleet.Result(1, scores=True)])
        print(len(store.executions()), evalfleet.read_report(store=store).complete)
        """,
    )
    assert project.python("main.py").stdout.split() == ["2", "2", "True"]
    assert not project.results_files()


def test_projects_that_share_a_store_keep_to_their_own_executions(
    project, server, tmp_path_factory
):
    server.script = lambda call: HANG if call.number == 1 else add(call)
    project.dataset(1)
    project.job(store=f"json://{project.folder / 'shared'}")
    other = Project(tmp_path_factory.mktemp("other"), server)
    shutil.copytree(project.folder, other.folder, dirs_exist_ok=True)
    parent = project.start("run", "--name", "nightly")
    wait_until(lambda: server.calls)
    other.run("run", "--name", "nightly")
    assert len(json.loads(project.run("list", "--json").stdout)) == 1

    shutil.copy(project.folder / "executions.json", other.folder)
    refusal = other.run("resume", project.tracked()["execution_id"], code=2).stderr
    assert f"process {parent.pid}" in refusal
