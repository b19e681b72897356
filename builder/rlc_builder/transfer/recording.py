"""One model's step-level states over some texts. As a file, it lets two models meet without sharing a machine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
import torch
from pydantic import Field

from rlc_builder.lessons import Lesson, Reader
from rlc_builder.workshop import Workshop
from rlc_evaluator.problems import problem_in
from rlc_evaluator.progress import progress
from rlc_proto import tensorfile
from rlc_proto.errors import InvalidInput, RlcError
from rlc_proto.manifest import Evidence, Manifest, Record
from rlc_proto.vectors import Floats

FORMAT = "rlc-states"


class _Header(Record):
    manifest: Manifest
    own: int = Field(ge=0)
    steps: list[Annotated[int, Field(ge=0)]]


class _Texts(Record):
    texts: list[tuple[str, str]]
    conversations: dict[int, str] = Field(default_factory=dict)
    """Of the texts that have one, by their numbers."""


@dataclass(frozen=True, eq=False)
class Recording:
    """For each text, [steps, 2, width]: the state of the token before each step, and the step's mean state.

    The first `own` texts are of the bank's kind, and the rest everyday ones. `manifest` names model and layer.
    For a bank with skills, the question comes first, with its mean state in both places.
    """

    manifest: Manifest
    texts: Sequence[Lesson]
    own: int
    states: Sequence[Floats]

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        (states, encoded), text = tensorfile.decode(FORMAT, data, ("states", "texts"))
        header, stored = _Header.from_json(text), _Texts.from_json(encoded.tobytes())
        texts, chats = stored.texts, stored.conversations
        shape = sum(header.steps), 2, header.manifest.width
        if states.shape != shape or len(texts) != len(header.steps) or header.own > len(texts):
            raise InvalidInput(f"its {len(texts)} texts and states {list(states.shape)} don't match its header")
        lessons = [
            Lesson(problem_in(Evidence(problem=question, conversation=chats.get(number, ""))), answer)
            for number, (question, answer) in enumerate(texts)
        ]
        parts = np.split(states.astype(np.float32, copy=False), np.cumsum(header.steps)[:-1])
        return cls(header.manifest, lessons, header.own, parts)

    def to_bytes(self) -> bytes:
        header = _Header(manifest=self.manifest, own=self.own, steps=[len(each) for each in self.states])
        chats = {n: chat.json for n, text in enumerate(self.texts) if (chat := text.problem.conversation)}
        pairs = [(text.problem.question, text.text) for text in self.texts]
        texts = _Texts(texts=pairs, conversations=chats).model_dump_json(exclude_defaults=True)
        tensors: dict[str, Any] = {
            "states": np.concatenate(self.states),
            "texts": np.frombuffer(texts.encode(), np.uint8),
        }
        return tensorfile.encode(FORMAT, tensors, header.model_dump_json())


def record(shop: Workshop, texts: Sequence[Lesson], layer: int, skills: bool = False) -> list[Floats]:
    """The states of a Recording. A text that does not fit in the model's context has no steps."""
    readings = Reader(shop).tokenize(texts)
    found: dict[int, Floats] = {}
    with progress("Reading texts", len(readings)) as bar:
        for job, _, states in shop.decoder.states([reading.ids for reading in readings], [layer]):
            own, reading = states[layer].float(), readings[job]
            steps = [torch.stack([own[start - 1], own[start:end].mean(dim=0)]) for start, end in reading.steps]
            if skills:
                steps.insert(0, own[slice(*reading.question)].mean(dim=0).expand(2, -1))
            found[id(reading.lesson)] = torch.stack(steps).numpy()
            bar.update()
    if not all(np.isfinite(each).all() for each in found.values()):
        raise RlcError("the model's states overflow; load it with --dtype bfloat16 or float32")
    nothing = np.empty((0, 2, shop.decoder.anatomy.width), np.float32)
    return [found.get(id(text), nothing) for text in texts]


def queries(states: Sequence[Floats], skills: bool = False) -> Floats:
    """[steps of all texts, width]: what a host would look up before each step. For `skills`, once for each text."""
    if skills:
        return np.concatenate([each[:1, 0] for each in states])
    return np.concatenate([part for each in states for part in (each[:1, 0], each[:-1, 1])])
