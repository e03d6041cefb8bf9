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
_KEY_NAMES = re.compile(r"api[_-]?key|authorization|password|secret", re.IGNORECASE)


def read_job_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise JobError(f"There is no job file {path}. `evalfleet init` writes one to start from.")
    return read_toml(path)


def load_job(path: Path, **overrides: Any) -> Job:
    settings = read_job_file(path)
    if "limit" in settings:  # a resume could not tell a limit that was lifted from one kept
        raise JobError(f"{path}: `limit` is not a key of the job file. Use --limit.")
    return build_job(settings | overrides, path.resolve().parent, origin=str(path))


def load_env(folder: Path) -> None:
    """Add the variables in `.env`, beside the job and then here. Those already set win."""
    for path in dict.fromkeys([folder / ".env", Path.cwd() / ".env"]):
        if path.is_file():
            from dotenv import load_dotenv

            load_dotenv(stream=io.StringIO(read_text(path)), override=False)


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
        _check_params(spec)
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


def _check_params(spec: ModelSpec | JudgeSpec) -> None:
    for name, value in spec.params.items():
        if name in _OUR_PARAMS:
            raise JobError(f"the params of {spec.model} may not set '{name}'. Remove it.")
        if any(map(_KEY_NAMES.search, [name, *(value if isinstance(value, dict) else ())])):
            raise JobError(
                f"the params of {spec.model} hold a key, and params are saved. "
                "Name a variable with api_key_env in [providers.NAME]."
            )
    try:
        spec.params = msgspec.json.decode(msgspec.json.encode(spec.params))  # as they read back
    except (TypeError, ValueError, RecursionError):
        raise JobError(f"the params of {spec.model} must be plain JSON values.") from None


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
