"""What to reproduce: a TOML file, shipped in configs/ or the user's own. docs/reproduce.md lists the keys."""

import tomllib
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    PositiveInt,
    ValidationError,
    field_validator,
    model_validator,
)

from rlc_proto.address import check_name
from rlc_proto.errors import InvalidInput

TABLES = ("main", "router", "mean-value", "layers", "transfer", "time", "feedback")

AVERAGE, DEVELOPMENT = "Average", "Development"

_SHIPPED = files(__package__) / "configs"
_Name = Annotated[str, Field(min_length=1)]
_Price = Annotated[float, Field(ge=0)]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Source(_Section):
    """Problems as `--problems` names them, or `generated[FROM:TO]`; with `sample`, a seeded sample of that many."""

    problems: _Name
    sample: PositiveInt | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: object) -> object:
        return given if isinstance(given, dict) else {"problems": given}


Sources = Annotated[
    list[Source], BeforeValidator(lambda given: given if isinstance(given, list) else [given]), Field(min_length=1)
]


class Model(_Section):
    name: _Name
    device: str | None = None
    dtype: Literal["float32", "bfloat16", "float16"] | None = None
    trust_remote_code: bool = False
    batch_size: PositiveInt = 32
    max_new_tokens: PositiveInt | None = None
    template_args: dict[str, JsonValue] = {}


class Api(_Section):
    name: _Name
    url: str | None = None
    max_tokens: PositiveInt = 1024
    concurrency: PositiveInt = 8
    input_price: _Price | None = None
    output_price: _Price | None = None
    max_cost: _Price | None = None
    options: dict[str, JsonValue] = {}


class BankSection(_Section):
    """With an `address`, that version is used, and none is built."""

    name: Annotated[str, BeforeValidator(lambda name: check_name(str(name)))]
    problems: Sources
    recipe: Literal["paper", "best", "skills", "stepwise"] = "paper"
    layer: int = -4
    epochs: PositiveInt = 3
    guidance: Literal["before", "after"] = "after"
    address: str | None = None


class Router(_Section):
    problems: Sources
    classifier: str | None = None


class Baselines(_Section):
    calibration: Sources
    fix: dict[Literal["pds", "rebalance", "steer", "glimprouter"], float] = {}


class Layers(_Section):
    layers: list[int] = Field(min_length=1)
    problems: Sources


class Transfer(_Section):
    """`back` also builds a bank for the target, and moves that one to the model."""

    to: _Name
    method: Literal["direct", "align", "replay"] = "direct"
    back: bool = False


class Config(_Section):
    """`paper` is the size of Qwen2.5 whose published figures go beside ours. A section left out is not run."""

    note: str = ""
    paper: Literal["3B", "7B", "14B"] | None = None
    model: Model
    teacher: Api = Api(name="reference")
    bank: BankSection
    benchmarks: dict[str, Source] = Field(min_length=1)
    router: Router | None = None
    baselines: Baselines | None = None
    large: Api | None = None
    layers: Layers | None = None
    transfer: Transfer | None = None

    @field_validator("benchmarks")
    @classmethod
    def _check_labels(cls, benchmarks: dict[str, Source]) -> dict[str, Source]:
        if taken := [label for label in benchmarks if label in (AVERAGE, DEVELOPMENT)]:
            raise ValueError(f"{taken[0]} names a column of our own")
        return benchmarks

    def tables(self, asked: Sequence[str] = ()) -> list[str]:
        """Those asked for or, by default, all that this config has the sections for."""
        absent = [name for name in ("router", "layers", "transfer") if getattr(self, name) is None]
        for name in asked:
            if name not in TABLES:
                raise InvalidInput(f"there is no table {name!r}; there are {', '.join(TABLES)}")
            if name in absent:
                raise InvalidInput(f"the {name} table needs a [{name}] section in the config")
        return [name for name in TABLES if (name in asked if asked else name not in absent)]


def shipped() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _SHIPPED.iterdir())


def config_text(name: str) -> str:
    """Of a file, or else of a shipped config."""
    path = Path(name)
    if path.exists() and not path.is_dir():
        data = path.read_bytes()
        try:
            return data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
        except UnicodeDecodeError:
            raise InvalidInput(f"can't read {name}: save it as UTF-8") from None
    if (plain := name.lower().removesuffix(".toml")) in shipped():
        return (_SHIPPED / f"{plain}.toml").read_text(encoding="utf-8")
    raise InvalidInput(f"there is no file {name}, and the shipped configs are {', '.join(shipped())}")


def load_config(name: str, changes: Sequence[str] = ()) -> Config:
    """Each of the `changes` is KEY=VALUE, as in `teacher.max_cost=20`. Without a value, it removes the key."""
    try:
        fields = tomllib.loads(config_text(name))
    except tomllib.TOMLDecodeError as error:
        raise InvalidInput(f"{name} is not valid TOML: {error}") from None
    for change in changes:
        _apply(fields, change)
    try:
        return Config.model_validate(fields)
    except ValidationError as error:
        fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")  # a typo explains the rest
        key = ".".join(str(part) for part in fault["loc"] if part != "[key]")
        said = {"missing": f"{key} is missing", "extra_forbidden": f"there is no key {key}"}
        reason = fault["msg"].removeprefix("Value error, ")
        wrong = f"{key} is {fault['input']!r:.60}: {reason[0].lower()}{reason[1:]}"
        raise InvalidInput(f"{name}: {said.get(fault['type'], wrong)}") from None


def _apply(fields: dict[str, Any], change: str) -> None:
    key, equals, text = (part.strip() for part in change.partition("="))
    *sections, last = key.split(".")
    for section in sections:
        fields = fields.setdefault(section, {}) if isinstance(fields, dict) else fields
    if not equals or not last or not isinstance(fields, dict):
        raise InvalidInput(f"can't set {change!r}: write KEY=VALUE, as in teacher.max_cost=20")
    if not text:
        if fields.pop(last, None) is None:
            raise InvalidInput(f"can't remove {key}: the config has no such key")
        return
    try:
        fields[last] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:  # text needs no quotes
        fields[last] = text


Bank = BankSection
"""Its released name."""
