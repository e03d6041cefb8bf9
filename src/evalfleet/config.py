"""From `evalfleet.toml`, or the same settings as Python values, to a checked Job."""

import io
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from evalfleet.errors import JobError
from evalfleet.job import Columns, Job, JudgeSpec, ModelSpec, Price, ProviderSettings, RaySettings
from evalfleet.support.decoding import read_text
from evalfleet.support.structured import read_toml
from evalfleet.support.text import suggest

JOB_FILE = "evalfleet.toml"
_OUR_PARAMS = ("model", "messages", "stream")
_KEY_NAMES = re.compile(r"(api[_-]?key|authorization|password|secret)$", re.IGNORECASE)


def read_job_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise JobError(f"There is no job file {path}. `evalfleet init` writes one to start from.")
    return read_toml(path)


def load_job(path: Path, **overrides: Any) -> Job:
    settings = read_job_file(path)
    if "limit" in settings:  # a resume could not tell a limit that was lifted from one kept
        raise JobError(f"{path}: `limit` is not a key of the job file. Use --limit.")
    return build_job(settings | overrides, path.resolve().parent, origin=str(path))


def with_overrides(job: Job, overrides: Mapping[str, Any]) -> Job:
    settings = msgspec.to_builtins(job)
    settings.pop("root", None)
    for scorer in settings.get("scorers") or []:
        scorer.update(scorer.pop("options", {}))
    return build_job(settings | dict(overrides), Path(job.root))


def load_env(folder: Path) -> None:
    """Add the variables in `.env`, beside the job and then here. Those already set win."""
    for path in dict.fromkeys([folder / ".env", Path.cwd() / ".env"]):
        if path.is_file():
            from dotenv import load_dotenv

            try:
                load_dotenv(stream=io.StringIO(read_text(path)), override=False)
            except ValueError:
                raise JobError(
                    f"{path} holds a character that this system's environment cannot. "
                    "Remove it, or set PYTHONUTF8=1."
                ) from None


def build_job(settings: Mapping[str, Any], root: Path, origin: str = "The job") -> Job:
    try:
        spelled_out = _spell_out(
            {key: value for key, value in settings.items() if value is not None}
        )
        job = msgspec.convert(spelled_out | {"root": str(root)}, Job)
        _check(job)
    except msgspec.ValidationError as error:
        raise JobError(f"{origin}: {_in_plain_words(str(error))}") from None
    except JobError as error:
        raise JobError(f"{origin}: {error}") from None
    return job


def _spell_out(settings: dict[str, Any]) -> dict[str, Any]:
    _known_keys(settings, Job, "", also=("params",))
    for key, example in (("dataset", '"questions.csv"'), ("models", '["openai/gpt-4o"]')):
        if not settings.get(key):
            raise JobError(f"`{key}` is missing. Add a line such as {key} = {example}.")
    for key in ("dataset", "tracker"):
        if isinstance(settings.get(key), os.PathLike):
            settings[key] = os.fspath(settings[key])
    shared_params = _table(settings.pop("params", {}), "params")
    settings["models"] = [_model(item, shared_params) for item in _listed(settings["models"])]
    settings["judge"] = [_judge(item) for item in _listed(settings.get("judge", []))]
    if "scorers" in settings:
        settings["scorers"] = [_scorer(item) for item in _listed(settings["scorers"])]
    if "columns" in settings:
        columns = _known_keys(settings["columns"], Columns, "columns")
        settings["columns"] = columns | {"input": _listed(columns.get("input", []))}
    _known_keys(settings.get("ray", {}), RaySettings, "ray")
    for name, provider in _table(settings.get("providers", {}), "providers").items():
        prices = _known_keys(provider, ProviderSettings, f"providers.{name}").get("prices", {})
        for model, price in _table(prices, f"providers.{name}.prices").items():
            _known_keys(price, Price, f"providers.{name}.prices.{model}")
    return settings


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _table(value: Any, place: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise JobError(f"`{place}` must be a table, not {value!r}.")
    return dict(value)


def _known_keys(
    value: Any, kind: type[msgspec.Struct], place: str, also: tuple[str, ...] = ()
) -> dict[str, Any]:
    table = _table(value, place)
    known = [*(name for name in kind.__struct_fields__ if name != "root"), *also]
    for key in table:
        if key in known:
            continue
        if place and key in Job.__struct_fields__:
            advice = "Move that line above the first [section]."
        elif kind is ModelSpec and key in ("temperature", "max_tokens", "top_p", "seed"):
            advice = f"Write params = {{ {key} = ... }}."
        else:
            advice = suggest(str(key).lower(), known)
        raise JobError(f"unknown key '{key}'{f' in `{place}`' if place else ''}. {advice}")
    return table


def _model(item: Any, shared_params: dict[str, Any]) -> dict[str, Any]:
    table = _known_keys({"model": item} if isinstance(item, str) else item, ModelSpec, "models")
    name = table.get("model", table.get("id"))
    if name is None:
        raise JobError('a table in `models` names no model. Add model = "provider/name".')
    params = shared_params | _table(table.get("params", {}), "params")
    return {"id": name, "model": name, **table, "params": params}


def _judge(item: Any) -> dict[str, Any]:
    return _known_keys({"model": item} if isinstance(item, str) else item, JudgeSpec, "judge")


def _scorer(item: Any) -> dict[str, Any]:
    options = {"scorer": item} if isinstance(item, str) else _table(item, "scorers")
    if "scorer" not in options:
        raise JobError('a table in `scorers` names no scorer. Add scorer = "numeric", say.')
    own = {key: options.pop(key) for key in ("scorer", "name") if key in options}
    return {**own, "options": options}


def _check(job: Job) -> None:
    ids = [spec.id for spec in job.models]
    for model_id in ids:
        if ids.count(model_id) > 1:
            raise JobError(
                f"the model '{model_id}' is listed twice. Give each its own id: "
                f'{{ id = "second", model = "{model_id}" }}.'
            )
    for text in [*ids, job.node or "", job.dataset]:
        if not text.isprintable():
            raise JobError(f"{text!r} holds a control character. Remove it.")
    specs: list[ModelSpec | JudgeSpec] = [*job.models, *job.judge]
    for spec in specs:
        if ours := [name for name in spec.params if name in _OUR_PARAMS]:
            raise JobError(f"the params of {spec.model} may not set '{ours[0]}'. Remove it.")
        spec.params = _storable(spec.params, f"the params of {spec.model}")
    for scorer in job.scorers or []:
        scorer.options = _storable(scorer.options, f"the options of {scorer.scorer}")
    _check_paths(job)
    for judge in job.judge:
        if judge.scale and not -math.inf < judge.scale[0] < judge.scale[1] < math.inf:
            raise JobError("a judge's `scale` is [lowest, highest], such as [1, 5].")
    require_no_password(job.store)
    for name, provider in job.providers.items():
        if provider.api_key_env and not provider.api_key_env.isidentifier():
            raise JobError(f"providers.{name}.api_key_env is a variable's name, not the key.")


def require_no_password(store_url: str) -> None:
    if re.search(r"://[^/@]*:(?!\$)[^/@]+@", store_url):
        raise JobError("the store's URL is saved, so may hold no password. Write ${NAME} instead.")


def _check_paths(job: Job) -> None:
    for key, text in {"dataset": job.dataset, "tracker": job.tracker, "store": job.store}.items():
        try:
            job.path(text.rpartition("://")[2]).resolve()
        except (RuntimeError, ValueError, OSError) as error:
            raise JobError(f"`{key}` is not a usable path: {error}") from None
    tracker = job.path(job.tracker).resolve()
    if tracker.suffix != ".json" or tracker == job.path(job.dataset).resolve():
        raise JobError("`tracker` is written to, so must be a .json file of its own.")


def _storable(values: dict[str, Any], label: str) -> dict[str, Any]:
    """The values as they will read back from the store."""
    for name, value in values.items():
        inner = value if isinstance(value, dict) else {}
        if any(_KEY_NAMES.search(str(key)) for key in (name, *inner)):
            raise JobError(
                f"{label} hold a key, and are saved. Keep it in an environment variable."
            )
    try:
        return dict(msgspec.json.decode(msgspec.json.encode(values)))
    except (TypeError, ValueError, RecursionError):
        raise JobError(f"{label} must be plain JSON values.") from None


def _in_plain_words(message: str) -> str:
    problem, _, place = message.partition(" - at `$.")
    for jargon, plain in {
        " | null": "",
        "`int`": "a whole number",
        "`float`": "a number",
        "`str`": "text",
        "`bool`": "true or false",
        "`array`": "a list",
        "`object`": "a table",
        "Invalid enum value": "there is no such choice as",
        "Object missing required field": "add the key",
    }.items():
        problem = problem.replace(jargon, plain)
    problem = problem[0].lower() + problem[1:]
    return f"`{place}: {problem}." if place else f"{problem}."
