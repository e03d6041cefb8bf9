import json
from types import SimpleNamespace

import msgspec
import pytest

from evalfleet.datasets import open_dataset
from evalfleet.errors import JobError
from evalfleet.job import Job


@pytest.fixture
def job(tmp_path):
    """A job in a temporary folder. Models are given by name, or as tables."""

    def make(dataset="data.csv", models=("lab/small",), scorers=None, **settings):
        specs = [{"id": m, "model": m} if isinstance(m, str) else m for m in models]
        if scorers is not None:
            settings["scorers"] = [{"scorer": name} for name in scorers]
        return msgspec.convert(
            {"dataset": dataset, "root": str(tmp_path), "models": specs, **settings}, Job
        )

    return make


@pytest.fixture
def load(tmp_path, job):
    """Write a file from bytes, text or a list of rows, and read all of it."""

    def read(name, content, **settings):
        if isinstance(content, list):
            content = "".join(json.dumps(row) + "\n" for row in content)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        dataset = open_dataset(job(name, **settings))
        examples = list(dataset.examples())
        return SimpleNamespace(
            examples=examples,
            first=examples[0],
            layout=dataset.layout,
            notes="\n".join(dataset.notes),
            hashes=sorted((e.id, e.inputs_hash, e.expected_hash) for e in examples),
        )

    return read


@pytest.fixture
def refusal(load):
    def message(name, content, **settings):
        with pytest.raises(JobError) as raised:
            load(name, content, **settings)
        return str(raised.value)

    return message
