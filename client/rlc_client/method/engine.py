"""The seam: all that the method asks of whatever runs the model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlc_client.method.arrays import Array
from rlc_client.method.jobs import Job
from rlc_client.method.request_state import RequestState
from rlc_client.method.steps import Step
from rlc_proto.errors import InvalidInput


@dataclass(eq=False)
class Row:
    """A job under way. The batch writes its tokens and steps, and its runner the fields from `stale` on."""

    number: int
    job: Job
    course: RequestState | None
    ids: list[int]
    steps: list[Step] = field(default_factory=list)
    step: list[int] = field(default_factory=list)
    """The tokens of the step being written: empty at a boundary."""
    finished: bool = False
    stale: int | None = None
    """From this position on, the cache holds the corrections of a step that has ended. A runner undoes them."""
    fed: int = 0
    """How many of `ids` the cache holds."""
    slot: int = 0
    sampler: Any = None

    @property
    def track(self) -> RequestState | None:
        return None if self.course is None or self.course.idle else self.course

    @property
    def shareable(self) -> int:
        """How many of its tokens have a cache that another row may have made, or may use.

        Not those that are or may be corrected, nor those whose states are wanted.
        """
        if not self.track:
            return len(self.ids) - 1
        plan = self.track.plan
        return min(plan.first if self.stale is None else self.stale, plan.wanted[0] if plan.wanted else plan.start)

    def forbidden(self, size: int | None = None) -> NDArray[np.bool_] | None:
        """The tokens that its constraint rules out next, if it has one: [size], by default the tokenizer's."""
        constraint = self.job.constraint
        return constraint.forbidden(self.ids[len(self.job.context) :], size) if constraint else None

    def observe(self, logits: Array) -> None:
        if self.job.observe and not self.finished and self.job.observe(logits) is True:
            self.finished = True


class Runner(ABC):
    """The cache and the forward calls of one batch.

    Each token that it gives must be the one that follows from a clean cache up to the `first` of the row's plan,
    with that plan's lookup made (`look_up`) and its additions (`CallEdits`) from there on.
    """

    def __init__(self, context_limit: int) -> None:
        self.context_limit = context_limit
        self.rows: list[Row] = []
        self.prompt_tokens = math.inf
        """A hint: `advance` should read no more of the rows' prompts than this, and the rest in later calls."""

    @abstractmethod
    def admit(self, row: Row) -> None:
        """Adds it to `rows`. It may have been released before, in mid-answer."""

    @abstractmethod
    def release(self, row: Row) -> None: ...

    @abstractmethod
    def advance(self) -> dict[Row, int]:
        """The next token of some rows, or of all. It is none of the row's `forbidden` ones."""

    def open(self, size: int, record: Sequence[int]) -> None:
        """Comes first: there will be `size` rows at most, and the states of the layers in `record` are wanted."""
        if record:
            raise InvalidInput("only the transformers engine can record states")

    def holds(self, rows: Sequence[Row]) -> bool:
        """Whether the cache has room for all their tokens. If not, the youngest waits."""
        return True

    def clear(self) -> bool:
        """After a call that ran out of memory: releases every row and the cache, if it can, and says whether it did."""
        return False

    def share(self, beginning: Sequence[int]) -> None:  # noqa: B027
        """A hint: the rows to come begin with these tokens."""

    def recorded(self, row: Row) -> dict[int, Array]:
        return {}

    def next_logits(self) -> Array:
        """In place of `advance`: the raw logits [rows, vocabulary]."""
        raise InvalidInput("only the transformers engine lets its caller choose the tokens")


class Engine(ABC):
    """A loaded model. For any engine but transformers, this is the `model` that `load_model` returns."""

    kind: str
    name_or_path: str
    num_layers: int
    width: int
    context_limit: int
    stop_ids: Sequence[int] = ()
    """Besides the tokenizer's."""
    batches = True
    """Whether several rows share a forward call."""
    packs = True
    """Whether they do so for their contexts too."""
    shortcut = False
    """Whether it undoes a step's corrections without running the blocks up to the layer, if it has a choice."""
    quantised = False
    needs_encoder = ""
    """If it takes only banks that are looked up before the model runs: why, as the end of a sentence about steps."""
    device: Any = "cpu"
    """Where a router that needs torch runs."""

    @abstractmethod
    def runner(self) -> Runner: ...

    @abstractmethod
    def digest(self) -> str:
        """Tells these weights, run in this way, from others, for caches."""

    def close(self) -> None:  # noqa: B027
        """Gives back its memory and ends its processes."""


def check_context(tokens: int, limit: int, writes: bool = True) -> None:
    if not tokens:
        raise InvalidInput("a prompt has no tokens")
    if tokens + writes > limit:
        raise InvalidInput(f"a prompt has {tokens} tokens; this model's context holds {limit}")
