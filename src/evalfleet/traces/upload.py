"""Sending a dataset file to LangSmith, as often as need be."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from evalfleet.errors import Halt
from evalfleet.remote.langsmith import connect
from evalfleet.remote.langsmith_datasets import (
    Outcome,
    RemoteExample,
    ensure_dataset,
    example_uuid,
    put_examples,
)
from evalfleet.remote.service import ServiceError
from evalfleet.support.secrets import Scrubber
from evalfleet.traces.dataset_file import read_dataset
from evalfleet.traces.documents import Json, as_dict, require_name


@dataclass(frozen=True)
class Uploaded:
    dataset_id: str
    outcomes: Counter[Outcome]


def upload_dataset(path: Path, name: str, description: str | None) -> Uploaded:
    require_name(name, "--name")
    file, scrubber = read_dataset(path), Scrubber()
    try:
        service = connect()
        about = scrubber.value(file.description if description is None else description)
        dataset_id = ensure_dataset(service, name, about)["id"]
        examples = (
            RemoteExample(example_uuid(dataset_id, key), *scrubber.value(_sections(example)))
            for key, example in file.examples.items()
        )
        return Uploaded(dataset_id, put_examples(service, dataset_id, examples))
    except ServiceError as error:
        raise Halt(
            f"The upload did not finish. {error}. Once that is mended, run the same command "
            "again: it sends only what is missing."
        ) from None


def _sections(example: Json) -> list[Json]:
    """The AI's output goes in the metadata, where no target sees it and no scorer expects it."""
    recorded = {"ai_output": example["outputs"]} if example.get("outputs") else {}
    return [example["inputs"], example["reference"], as_dict(example.get("metadata")) | recorded]
