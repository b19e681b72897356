"""Recorded answers and their counts, as Python values. answers.proto documents each field."""

import dataclasses
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from rlc_proto.address import Address
from rlc_proto.errors import InvalidInput
from rlc_proto.v1 import answers_pb2 as pb

RIGHTS = ("record", "feedback", "read", "delete")
RATINGS = ("good", "bad", "")
MAX_ANSWER_BYTES = 256 << 10
MAX_FEEDBACK_BYTES = 32 << 10
MAX_BATCH = 200
"""Answers in one call that records them."""
MAX_PAGE = 500
MAX_TEXTS = 64
MAX_USER_LENGTH = 256

_ID = re.compile(r"[\w-]{1,128}", re.ASCII)


@dataclass(frozen=True)
class RecordedAnswer:
    id: str
    bank: str
    question: str
    text: str = ""
    conversation: str = ""
    user: str = ""
    version: str = ""
    status: str = "complete"
    entries: tuple[int, ...] = ()
    similarities: tuple[float, ...] = ()
    best_similarity: float | None = None
    fixes: tuple[str, ...] = ()
    turned_away: str = ""
    time: float = 0.0
    rating: str = ""
    correction: str = ""
    comment: str = ""
    resolved: bool = False

    @property
    def flagged(self) -> bool:
        """Whether somebody has complained of it, and nobody has dealt with that yet."""
        return (self.rating == "bad" or bool(self.correction)) and not self.resolved

    @property
    def messages(self) -> list[dict[str, Any]]:
        """All that came before the answer, with the question at the end."""
        alone = [{"role": "user", "content": self.question}]
        return list(json.loads(self.conversation)["messages"]) if self.conversation else alone

    @property
    def tools(self) -> list[dict[str, Any]]:
        return list(json.loads(self.conversation).get("tools", ())) if self.conversation else []

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        """Other keys are passed over."""
        own: dict[str, Any] = {name: fields[name] for name in _FIELDS if name in fields}
        own |= {name: tuple(own.get(name, ())) for name in ("entries", "similarities", "fixes")}
        return cls(**own)

    @classmethod
    def from_message(cls, message: pb.RecordedAnswer) -> Self:
        return cls.from_fields({"bank": "", "id": "", "question": ""} | {f.name: v for f, v in message.ListFields()})

    def to_message(self) -> pb.RecordedAnswer:
        texts = {name: whole(each) for name, each in vars(self).items() if isinstance(each, str)}
        fields: dict[str, Any] = vars(self) | texts
        return pb.RecordedAnswer(**fields)


_FIELDS = [each.name for each in dataclasses.fields(RecordedAnswer)]


@dataclass(frozen=True)
class AnswerCount:
    start: float = 0.0
    version: str = ""
    answers: int = 0
    hits: int = 0
    good: int = 0
    bad: int = 0
    fixes: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Access:
    guarded: bool
    name: str
    write: bool
    answers: tuple[str, ...]


def whole(text: str) -> str:
    """JSON can spell half a character, which UTF-8 can't hold. It becomes a question mark."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def bank_of(address: str) -> Address:
    """The bank under which answers are filed: `address` without its layer and version."""
    parsed = Address.parse(address)
    if parsed.model is None:
        raise InvalidInput(f"answers are filed under a bank's model too; give MODEL/any/{parsed.name}")
    return Address(parsed.name, model=parsed.model)


def choice_id(completion_id: str, choice: int) -> str:
    return f"{completion_id}-{choice}" if choice else completion_id


def check_id(answer_id: str) -> str:
    if not _ID.fullmatch(answer_id):
        raise InvalidInput(f"an answer's id is 1 to 128 letters, digits, '_' or '-', not {answer_id!r:.140}")
    return answer_id


def check_answer(message: pb.RecordedAnswer) -> None:
    name = f"answer {check_id(message.id)}"
    if (size := message.ByteSize()) > MAX_ANSWER_BYTES:
        raise InvalidInput(f"{name} has {size} bytes, and {MAX_ANSWER_BYTES} can be recorded")
    if len(message.user) > MAX_USER_LENGTH:
        raise InvalidInput(f"the user of {name} has more than {MAX_USER_LENGTH} characters")
    if not all(map(math.isfinite, [message.time, message.best_similarity, *message.similarities])):
        raise InvalidInput(f"{name} has a time or a similarity that is not finite")
    if message.version:
        Address.parse(message.version)
    for fix in message.fixes:
        check_id(fix)
    if message.conversation and not _is_conversation(message.conversation):
        raise InvalidInput(f'the conversation of {name} must be a JSON object whose "messages" have a role and text')


def _is_conversation(text: str) -> bool:
    try:
        messages, tools = (stored := json.loads(text))["messages"], stored.get("tools", [])
        turns = [isinstance(each["role"], str) and isinstance(each["content"], str) for each in messages]
        return bool(turns) and all(turns) and isinstance(tools, list)
    except (ValueError, TypeError, KeyError, RecursionError):
        return False
