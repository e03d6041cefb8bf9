import pytest

pytest.register_assert_rewrite("tests.project")

from tests.model_server import ModelServer  # noqa: E402
from tests.project import Project  # noqa: E402


@pytest.fixture
def server():
    server = ModelServer()
    yield server
    server.close()


@pytest.fixture
def project(tmp_path, server):
    project = Project(tmp_path, server)
    yield project
    project.close()
