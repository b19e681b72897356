"""What describes a version, as validated Python values. bank.proto documents each field."""

import json
from typing import Annotated, Any, Literal, Self, TypeVar

from google.protobuf import json_format
from google.protobuf.message import Message
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from rlc_proto.address import Address, check_model, check_name
from rlc_proto.errors import InvalidInput
from rlc_proto.limits import MAX_ENTRIES, MAX_SKILLS, MAX_TOP_K, MAX_WIDTH
from rlc_proto.vectors import Floats, check_rows, unpack

FORMAT = 4
"""The newest format of a version, and so of a bank file. 2 adds skills, 3 an encoder, and 4 checked fixes."""

_Count = Annotated[int, Field(ge=0, lt=2**32)]
_M = TypeVar("_M", bound=Message)


class Record(BaseModel):
    """An immutable value that converts to and from JSON and its protobuf twin, raising InvalidInput."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, ser_json_bytes="base64", val_json_bytes="base64")

    @classmethod
    def of(cls, **fields: Any) -> Self:
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            raise cls._invalid(error) from None

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        try:
            return cls.model_validate_json(text)
        except ValidationError as error:
            raise cls._invalid(error) from None

    @classmethod
    def from_message(cls, message: Message) -> Self:
        return cls.from_json(
            json_format.MessageToJson(
                message, preserving_proto_field_name=True, always_print_fields_with_no_presence=True, indent=None
            )
        )

    def to_message(self, kind: type[_M]) -> _M:
        return json_format.ParseDict(self.model_dump(mode="json"), kind())

    def replace(self, **changes: Any) -> Self:
        return self.of(**{**dict(self), **changes})

    @classmethod
    def _invalid(cls, error: ValidationError) -> InvalidInput:
        fault = error.errors()[0]
        if isinstance(cause := fault.get("ctx", {}).get("error"), InvalidInput):
            return cause
        field = ".".join(map(str, fault["loc"])) or cls.__name__.lower()
        value = "" if fault["type"] == "missing" else f" is {fault['input']!r:.60}"
        return InvalidInput(f"{field}{value}: {fault['msg'][0].lower()}{fault['msg'][1:]}")


class Settings(Record):
    """How a bank is applied. The defaults are the paper's, but for the temperature, which it leaves open."""

    top_k: int = Field(default=3, ge=1, le=MAX_TOP_K)
    threshold: float = 0.95
    temperature: float = Field(default=0.1, gt=0)
    alpha_process: float = 0.5
    alpha_result: float = 0.25

    def override(self, **changes: float | None) -> "Settings":
        """These settings with each change that is not None."""
        given = {name: value for name, value in changes.items() if value is not None and value != getattr(self, name)}
        return self.replace(**given) if given else self


class Probe(Record):
    text: str
    states: bytes = Field(repr=False)


class Evaluation(Record):
    problems: str
    arm: str
    total: _Count
    native_correct: _Count
    correct: _Count
    p_value: float
    verdict: str


class TagMove(Record):
    version: int
    action: str
    moved_at: str
    moved_by: str


class Evidence(Record):
    problem: str = ""
    prefix: str = ""
    bad_step: str = ""
    guidance: str = ""
    corrected_step: str = ""
    continuation: str = ""
    answer: str = ""
    conversation: str = ""
    fix: str = ""


class Skill(Record):
    task: str = ""
    shift: float = Field(default=0.0, ge=-2, le=0)
    taught: bool = False
    checked: bool = False


class Encoder(Record):
    name: str = Field(min_length=1, max_length=4096)
    revision: str = Field(default="", max_length=128)
    checksum: str = Field(pattern="^[0-9a-f]{64}$")
    width: int = Field(ge=1, le=MAX_WIDTH)


class Manifest(Record):
    model: str
    num_layers: _Count
    layer: _Count
    width: int = Field(ge=1, le=MAX_WIDTH)
    name: str = ""
    version: _Count = 0
    entries: int = Field(default=0, ge=0, le=MAX_ENTRIES)
    content_hash: str = ""
    created_at: str = ""
    dtype: Literal["float32", "float16", "bfloat16"] = "float32"
    parent: str = ""
    origin: dict[str, str] = {}
    system_prompt: str | None = None
    settings: Settings = Settings()
    centre: bytes = Field(default=b"", repr=False)
    probe: Probe | None = None
    evaluation: Evaluation | None = None
    tags: tuple[str, ...] = ()
    attachments: tuple[str, ...] = ()
    shared_from: str = ""
    task: str = ""
    skills: tuple[Skill, ...] = Field(default=(), max_length=MAX_SKILLS)
    template_args: str = ""
    encoder: Encoder | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_model(self.model)
        if self.name:
            check_name(self.name)
        if self.layer >= self.num_layers:
            raise InvalidInput(f"layer {self.layer} is outside a model of {self.num_layers} blocks")
        if len(self.centre) not in (0, 4 * self.width):
            raise InvalidInput(f"the centre has width {len(self.centre) // 4}, the bank {self.width}")
        if self.template_args and not _is_object(self.template_args):
            raise InvalidInput(f"template_args is {self.template_args!r:.60}, and not a JSON object")
        if self.encoder and self.entries and not self.skills:
            raise InvalidInput("the entries of a version with an encoder must belong to skills, and it lists none")
        if any(skill.checked and not (skill.taught and self.encoder) for skill in self.skills):
            raise InvalidInput("only a taught skill can be checked, and only in a version with an encoder")
        if self.centre and (self.skills or self.encoder):
            raise InvalidInput("a version with skills has no centre: each skill's metric has an offset of its own")
        for what, data in (
            ("the centre", self.centre),
            ("the probe's states", self.probe.states if self.probe else b""),
        ):
            check_rows(unpack(data, self.width, what), what, allow_zero=True)
        return self

    @property
    def address(self) -> str:
        """The full numbered address."""
        return str(Address(self.name, self.version, self.model, self.layer))

    @property
    def format(self) -> int:
        """The oldest format that can hold this version."""
        return 4 if self.checked else 3 if self.encoder else 2 if self.skills else 1

    @property
    def key_width(self) -> int:
        """The width of its keys and queries. Process and result always have the model's `width`."""
        return self.encoder.width if self.encoder else self.width

    @property
    def key_space(self) -> tuple[int, str]:
        """Two versions of one model can hold each other's keys if they have the same."""
        return self.layer, self.encoder.checksum if self.encoder else ""

    @property
    def probe_layer(self) -> int:
        """Where its probe is read. The first blocks, where a version with an encoder begins, tell too little."""
        return max(self.layer, self.num_layers // 4) if self.encoder else self.layer

    @property
    def cached_bytes(self) -> int:
        return cached_size(self.entries, self.width, self.key_width)

    @property
    def taught(self) -> bool:
        """Whether any of its entries were."""
        return any(skill.taught for skill in self.skills)

    @property
    def checked(self) -> bool:
        """Whether it has fixes that a host must check against the question."""
        return any(skill.checked for skill in self.skills)

    @property
    def centre_vector(self) -> Floats | None:
        return unpack(self.centre, self.width)[0] if self.centre else None


def _is_object(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict)
    except (ValueError, RecursionError):
        return False


def cached_size(entries: int, width: int, key_width: int | None = None) -> int:
    """A bank's bytes in a service's memory: keys, their directions, process and result."""
    return 8 * entries * (width + (key_width or width))
