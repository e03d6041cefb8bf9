import os

import pytest

from tests.braintrust_server import BraintrustServer
from tests.langsmith_server import LangSmithServer


@pytest.fixture
def langsmith(monkeypatch, tmp_path):
    """A loopback LangSmith, and an environment that knows of no other."""
    for name in list(os.environ):
        if name.startswith(("LANGSMITH_", "LANGCHAIN_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("LANGSMITH_CONFIG_FILE", str(tmp_path / "no-profile.json"))
    with LangSmithServer() as server:
        for name, value in server.env.items():
            monkeypatch.setenv(name, value)
        yield server


@pytest.fixture
def braintrust(monkeypatch):
    for name in list(os.environ):
        if name.startswith("BRAINTRUST_"):
            monkeypatch.delenv(name)
    with BraintrustServer() as server:
        for name, value in server.env.items():
            monkeypatch.setenv(name, value)
        yield server


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    """For code that runs in the test's own process."""
    monkeypatch.setattr("evalfleet.remote.service.backoff", lambda failures: 0)
    monkeypatch.setattr("evalfleet.mirrors.feed._LAG_S", 0)
