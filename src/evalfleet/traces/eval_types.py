"""Eval types: which fields a kind of evaluation needs, and what it calls them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evalfleet.errors import JobError
from evalfleet.support.structured import read_toml
from evalfleet.support.text import one_line, suggest
from evalfleet.traces.documents import Json, at, is_empty, leaves
from evalfleet.traces.tally import Skip

DEFAULT_FILE = Path("eval_types.toml")
_SECTIONS = ("inputs", "outputs", "reference")

Fields = dict[str, str]  # from a field's name in the dataset to its path in the trace


@dataclass(frozen=True)
class EvalType:
    """A section that it does not declare stays whole."""

    name: str
    sections: dict[str, Fields] = field(default_factory=dict)

    def shape(self, example: Json) -> Json:
        """Raises Skip if the example lacks a field."""
        return example | {name: self._pick(name, example[name]) for name in self.sections}

    def _pick(self, section: str, given: Json) -> Json:
        picked = {}
        for name, path in self.sections[section].items():
            picked[name] = at(given, path)
            # An empty list, such as no tags, is an answer.
            if picked[name] != [] and is_empty(picked[name]):
                has = one_line(", ".join(path for path, _ in leaves(given)))
                raise Skip(f"no {section}.{path}, which '{self.name}' needs", f"it has {has}")
        return picked


_BUILT_IN = {"accuracy": EvalType("accuracy")}


def find_eval_type(name: str, path: Path | None) -> EvalType:
    """`path` is the file of the user's own types, by default eval_types.toml if it is there."""
    known = dict(_BUILT_IN)
    if path or DEFAULT_FILE.is_file():
        known |= _declared(path or DEFAULT_FILE)
    if name not in known:
        raise JobError(
            f"There is no eval type '{name}'. {suggest(name, known)} To add it, declare "
            f'[{name}] with inputs = ["..."] and outputs = ["..."] in {path or DEFAULT_FILE}.'
        )
    return known[name]


def _declared(path: Path) -> dict[str, EvalType]:
    tables = read_toml(path)
    return {name: _eval_type(name, table, f"{path}: [{name}]") for name, table in tables.items()}


def _eval_type(name: str, table: Any, origin: str) -> EvalType:
    if not isinstance(table, dict) or not table:
        raise JobError(f'{origin} must be a table with inputs = ["..."] or outputs = ["..."].')
    for key in table:
        if key not in _SECTIONS:
            raise JobError(f"{origin} has an unknown key '{key}'. {suggest(key, _SECTIONS)}")
    sections = {key: _fields(value, f"{origin} {key}") for key, value in table.items()}
    if "reference" in sections:
        sections["reference"] = {"human_verdict": "human_verdict"} | sections["reference"]
    return EvalType(name, sections)


def _fields(declared: Any, origin: str) -> Fields:
    listed = declared if isinstance(declared, list) else [declared]
    paths = list(declared.values()) if isinstance(declared, dict) else listed
    if not paths or not all(isinstance(path, str) and path.strip() for path in paths):
        raise JobError(
            f'{origin} must list fields, as ["query"], or rename them, as {{ query = "ask.text" }}.'
        )
    paths = [path.strip() for path in paths]
    names = list(declared) if isinstance(declared, dict) else [p.split(".")[-1] for p in paths]
    if len({name.casefold() for name in names}) < len(names):
        raise JobError(f'{origin} gives two fields one name. Name each, as {{ name = "path" }}.')
    return dict(zip(names, paths, strict=True))
