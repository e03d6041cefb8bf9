import os

import pytest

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
