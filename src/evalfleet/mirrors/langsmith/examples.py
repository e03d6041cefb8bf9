"""Which LangSmith dataset an entry's rows belong to, and which example each one is."""

import heapq
from collections import defaultdict
from collections.abc import Callable
from itertools import count, islice

from evalfleet.mirrors.base import Json, dataset_title
from evalfleet.mirrors.langsmith.workspace import Workspace
from evalfleet.records import Entry, Example
from evalfleet.remote.langsmith_datasets import (
    RemoteExample,
    dataset_version,
    ensure_dataset,
    example_uuid,
    list_examples,
    put_examples,
)
from evalfleet.support.hashing import digest, shuffle_key
from evalfleet.support.text import plural

Link = Callable[[str], str | None]  # from our id of an example to LangSmith's

_MARK = "Uploaded by evalfleet"
_ID_KEY = "evalfleet_id"
_INPUTS_KEY = "evalfleet_inputs"
_SAMPLE = 100


class Datasets:
    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._chosen: dict[str, str] = {}  # dataset ids, by stream
        self._uploaded: set[tuple[str, str]] = set()

    def choose(self, entry: Entry) -> str:
        """The dataset for a new experiment.

        A local file keeps to the dataset of its name through edits. Where that name is taken by
        other data, it gets "name (2)", and so on.
        """
        if entry.dataset.remote_id:
            return entry.dataset.remote_id
        title = dataset_title(self._workspace.stored.execution.job)
        names = (title if n == 1 else f"{title} ({n})" for n in count(1))
        while entry.dataset.stream not in self._chosen:
            dataset = ensure_dataset(self._workspace.service, next(names), _MARK)
            if _is_ours(dataset) and self._is_same_file(dataset["id"], entry):
                self._chosen[entry.dataset.stream] = dataset["id"]
        return self._chosen[entry.dataset.stream]

    def _is_same_file(self, dataset_id: str, entry: Entry) -> bool:
        """Whether it is empty, or most of the ids that both have stand for the same inputs."""
        service, roster = self._workspace.service, self._workspace.stored.roster(entry)
        held = list(islice(list_examples(service, dataset_id), _SAMPLE))
        if len(held) == _SAMPLE:
            sample = heapq.nsmallest(_SAMPLE, roster.ids, key=shuffle_key)
            ids = [example_uuid(dataset_id, example_id) for example_id in sample]
            held += service.listing("/examples", {"dataset": dataset_id, "id": ids})
        notes = [example.get("metadata") or {} for example in held]
        same = [
            note.get(_INPUTS_KEY) == f"{roster.inputs_hashes[number]:016x}"
            for note in notes
            if (number := roster.index.get(note.get(_ID_KEY, ""))) is not None
        ]
        return not held or (any(same) and 2 * sum(same) >= len(same))

    def holds_our_copy(self, dataset_id: str, entry: Entry) -> bool:
        if entry.dataset.remote_id:
            return False
        known = self._chosen.get(entry.dataset.stream) == dataset_id
        return known or _is_ours(self._workspace.service.request("GET", f"/datasets/{dataset_id}"))

    def upload(self, dataset_id: str, entry: Entry) -> None:
        if (dataset_id, selection(entry)) not in self._uploaded:
            roster = self._workspace.stored.roster(entry)
            local = map(roster.example, range(len(roster)))
            examples = (self._remote(dataset_id, example, entry) for example in local)
            put_examples(self._workspace.service, dataset_id, examples)
            self._uploaded.add((dataset_id, selection(entry)))

    def _remote(self, dataset_id: str, example: Example, entry: Entry) -> RemoteExample:
        outputs = example.reference
        if not outputs and example.expected is not None:
            outputs = {entry.dataset.layout.expected or "output": example.expected}
        notes = {_ID_KEY: example.id, _INPUTS_KEY: example.inputs_hash}
        fields = [example.inputs, outputs, example.metadata | notes]
        return RemoteExample(
            example_uuid(dataset_id, example.id), *self._workspace.scrubber.value(fields)
        )

    def version(self, dataset_id: str, entry: Entry) -> str | None:
        return entry.dataset.remote_version or dataset_version(self._workspace.service, dataset_id)

    def link(self, dataset_id: str, entry: Entry, our_copy: bool) -> Link:
        if entry.dataset.remote_id:
            return lambda example_id: example_id
        if our_copy:
            return lambda example_id: example_uuid(dataset_id, example_id)
        return self._match_by_inputs(dataset_id, entry).get

    def _match_by_inputs(self, dataset_id: str, entry: Entry) -> dict[str, str]:
        """For a local file and an experiment on someone's own dataset, which is left as it is."""
        alike = defaultdict(list)
        for example in list_examples(self._workspace.service, dataset_id):
            alike[digest(example["inputs"])].append(example["id"])
        roster = self._workspace.stored.roster(entry)
        matches = {}
        for number, example_id in enumerate(roster.ids):
            if candidates := alike.get(digest(roster.example(number).inputs)):
                matches[example_id] = min(candidates)
                candidates.remove(matches[example_id])
        if len(matches) < len(roster):
            self._workspace.say(
                f"The dataset of {entry.model}'s experiment lacks "
                f"{plural(len(roster) - len(matches), 'example')}. Those runs link to no example."
            )
        return matches


def selection(entry: Entry) -> str:
    """Identifies the examples that an entry takes."""
    return digest([entry.dataset.stream, entry.dataset.total, entry.limit])


def _is_ours(dataset: Json) -> bool:
    return (dataset.get("description") or "").startswith(_MARK)
