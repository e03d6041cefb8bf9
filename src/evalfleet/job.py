"""A job: what the user asked for, with every shorthand of the job file spelled out."""

from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

LANGSMITH_SCHEME = "langsmith:"
RECORDED_PREFIX = "recorded/"
DEFAULT_STORE = "json://.evalfleet"
DEFAULT_TRACKER = "executions.json"

Text = Annotated[str, Meta(min_length=1)]
Count = Annotated[int, Meta(ge=1)]
Positive = Annotated[float, Meta(gt=0, le=1e12)]
NonNegative = Annotated[float, Meta(ge=0, le=1e12)]


class Settings(Struct, kw_only=True, omit_defaults=True, forbid_unknown_fields=True):
    pass


class ModelSpec(Settings, kw_only=True):
    id: Text
    model: Text
    params: dict[str, Any] = {}
    prompt: str | None = None
    system: str | None = None

    @property
    def recorded_column(self) -> str | None:
        """The dataset column that already holds this model's answers, if one does."""
        if self.model.startswith(RECORDED_PREFIX):
            return self.model.removeprefix(RECORDED_PREFIX)
        return None


class ScorerSpec(Settings, kw_only=True):
    scorer: Text  # a built-in's name, or "file.py:function"
    name: Text | None = None
    options: dict[str, Any] = {}


class JudgeSpec(Settings, kw_only=True):
    model: Text
    name: Text = "correctness"
    rubric: Text | None = None
    scale: tuple[float, float] | None = None
    params: dict[str, Any] = {}


class Columns(Settings, kw_only=True):
    input: list[Text] = []
    expected: Text | None = None
    id: Text | None = None


class Price(Settings, kw_only=True):
    """Dollars per million tokens."""

    input: NonNegative
    output: NonNegative
    cached_input: NonNegative | None = None
    cache_write: NonNegative | None = None
    above_tokens: int = 0  # this price applies to prompts longer than this


class ProviderSettings(Settings, kw_only=True):
    base_url: Text | None = None
    api_key_env: Text | None = None
    api: Literal["openai", "anthropic"] | None = None
    api_version: Text | None = None
    token_cap: Literal["max_tokens", "max_completion_tokens"] | None = None
    rpm: Positive | None = None
    tpm: Positive | None = None
    prices: dict[str, Price] = {}


class RaySettings(Settings, kw_only=True):
    actors: Count = 2  # per model
    cpus: NonNegative = 1  # per actor
    gpus: NonNegative = 0
    env: list[Text] = []  # names of variables that the actors get too


class Job(Settings, kw_only=True):
    dataset: Text
    models: list[ModelSpec]
    root: str = "."  # the folder that relative paths start from
    prompt: str | None = None
    system: str | None = None
    target: Text | None = None
    node: Text | None = None
    scorers: list[ScorerSpec] | None = None
    judge: list[JudgeSpec] = []
    concurrency: Annotated[int, Meta(ge=1, le=10_000)] = 16
    max_workers: Count | None = None
    repeats: Annotated[int, Meta(ge=1, le=10_000)] = 1
    limit: Count | None = None
    timeout: Positive = 300
    retries: Annotated[int, Meta(ge=0)] = 5
    outage_limit: NonNegative = 1800
    budget_usd: NonNegative | None = None
    store: Text = DEFAULT_STORE
    tracker: Text = DEFAULT_TRACKER
    langsmith: bool | None = None
    braintrust: bool = False
    executor: Literal["local", "ray"] = "local"
    ray: RaySettings | None = None
    columns: Columns | None = None
    encoding: Text | None = None
    sheet: Text | None = None
    split: Text | None = None
    dataset_version: Text | None = None
    providers: dict[str, ProviderSettings] = {}

    def path(self, relative: str) -> Path:
        return Path(self.root, Path(relative).expanduser())

    def model(self, model_id: str) -> ModelSpec:
        return next(spec for spec in self.models if spec.id == model_id)

    def prompt_for(self, spec: ModelSpec) -> str | None:
        return self.prompt if spec.prompt is None else spec.prompt

    def system_for(self, spec: ModelSpec) -> str | None:
        return self.system if spec.system is None else spec.system

    def is_chat(self, spec: ModelSpec) -> bool:
        """Whether this model's answers come from a chat call that evalfleet makes."""
        return self.target is None and spec.recorded_column is None

    @property
    def called_models(self) -> list[str]:
        """Those that evalfleet itself calls, judges included."""
        chats = [spec.model for spec in self.models if self.is_chat(spec)]
        return list(dict.fromkeys([*chats, *(judge.model for judge in self.judge)]))

    @property
    def has_user_code(self) -> bool:
        return self.target is not None or any(":" in spec.scorer for spec in self.scorers or [])

    @property
    def langsmith_dataset(self) -> str | None:
        if self.dataset.startswith(LANGSMITH_SCHEME):
            return self.dataset.removeprefix(LANGSMITH_SCHEME)
        return None

    @property
    def mirrors(self) -> list[str]:
        langsmith = self.langsmith_dataset is not None if self.langsmith is None else self.langsmith
        wanted = {"langsmith": langsmith, "braintrust": self.braintrust}
        return [name for name, on in wanted.items() if on]
