import os
import signal
import sys
from types import SimpleNamespace

import pytest
from langsmith.utils import get_env_var

from evalfleet.cli.lse import main
from tests.langsmith_server import LangSmithServer
from tests.project import NOWHERE
from tests.traces.archives import WHERE, Receiver, load


@pytest.fixture
def lse(tmp_path, monkeypatch, capsys):
    """`lse eval ...` in this process, which is quicker than a new one."""
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if name.startswith(("EVAL_", "LANGSMITH_", "LANGCHAIN_")) or name.lower().endswith(
            "_proxy"
        ):
            monkeypatch.delenv(name)
    monkeypatch.setenv("LANGSMITH_ENDPOINT", NOWHERE)
    monkeypatch.setenv("LANGSMITH_CONFIG_FILE", str(tmp_path / "no-profile.json"))
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def call(*arguments, code=0):
        get_env_var.cache_clear()
        monkeypatch.setattr(sys, "argv", ["lse", "eval", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        stdout, stderr = capsys.readouterr()
        assert ending.value.code == code, stdout + stderr
        return SimpleNamespace(stdout=stdout, stderr=stderr)

    yield call
    get_env_var.cache_clear()
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def extract(lse, tmp_path):
    def call(*arguments):
        result = lse("extract-traces", *WHERE, *arguments)
        result.file = load(tmp_path / "traces.json")
        return result

    return call


@pytest.fixture
def create(lse, extract, tmp_path):
    def call(*arguments, key=None):
        extract(*(("--feedback-key", key) if key else ()))
        result = lse("create-dataset", *arguments)
        result.examples = load(tmp_path / "dataset.json")["examples"]
        return result

    return call


@pytest.fixture
def langsmith(project, lse, monkeypatch):
    with LangSmithServer() as server:
        project.env |= server.env
        for name, value in server.env.items():
            monkeypatch.setenv(name, value)
        yield server


@pytest.fixture
def receiver():
    with Receiver("open sesame") as server:
        yield server
