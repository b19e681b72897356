"""What every recipe offers. `registry.py` lists them, and nothing else asks which one it has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from rlc_builder.teachers import Teacher
from rlc_builder.workshop import Workshop
from rlc_evaluator.problems import Problem
from rlc_proto.address import resolve_layer
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput

QUANTILE = 0.75
"""Of the wrong answers' steps, those whose uncertainty lies above it go to the teacher."""
DECODING_COST = 4
"""What a token that is written in a batch costs, in tokens that are read, on a device with fast matrix products."""


@dataclass(frozen=True)
class BuildOptions:
    """`name` is the recipe's. It defaults to "best", or to that of the bank being extended.

    `targets` chooses the lessons: the teacher's solutions, the model's own right answers, or only its wrong ones as the
    paper's loop corrects them. "auto" tries the model, and takes one of the first two.
    Without `layers`, `epochs` or `encoder`, the recipe chooses.
    """

    name: str | None = None
    layers: Sequence[int] = ()
    epochs: int | None = None
    targets: Literal["auto", "teacher", "own", "corrected"] = "auto"
    uncertainty_quantile: float = QUANTILE
    uncertainty_threshold: float | None = None
    guidance: Literal["before", "after"] | None = None
    """Where the teacher's note goes: before the accepted steps, by default, or after them, as in the paper."""
    encoder: str | None = None
    """A hub id or a folder."""


@dataclass(frozen=True)
class Sizes:
    """What a recipe's own work takes, for estimates. `tokens` counts in forward passes, and the rest is in bytes."""

    entries: int
    tokens: float = 0
    memory: int = 0
    checkpoints: int = 0
    states: float = 0
    """In tokens, of which each keeps one state on disk."""


@dataclass(frozen=True)
class Workload:
    """`count` problems, whose `question` and `answer` have so many tokens and `steps`, for a model of this shape.

    `head` is the share of a pass that makes the logits, and `written` the tokens of one of the model's own answers.
    `able` is the share of the problems that it may be able to work out by itself, and `own` says whether its own
    answers become their lessons. A token that it writes costs as much as `decoding` that it reads.
    """

    count: int
    question: float
    answer: float
    steps: float
    written: float
    depth: int
    width: int
    head: float
    able: float = 0
    own: bool = False
    decoding: float = DECODING_COST


class Recipe(ABC):
    """One way from problems to a bank."""

    name: str

    @abstractmethod
    def usual_layers(self, depth: int) -> list[int]:
        """Those that a build chooses among, from the lowest."""

    @abstractmethod
    def make(
        self,
        shop: Workshop,
        problems: Sequence[Problem],
        teacher: Teacher,
        options: BuildOptions,
        parent: Contents | None,
    ) -> Contents:
        """The unpublished bank. With a `parent`, that one and these problems, which are new to it."""

    @abstractmethod
    def sizes(self, work: Workload, options: BuildOptions) -> Sizes: ...

    @abstractmethod
    def repairs(self, options: BuildOptions) -> bool:
        """Whether it runs the paper's loop, in which the teacher advises on single steps."""

    def format_fields(self) -> dict[str, Any]:
        """Fields that give an empty manifest this recipe's format."""
        return {}

    def keyed(self, shop: Workshop, questions: Sequence[str], encoder: str | None = None) -> Workshop:
        """The context in which it makes keys for these questions. `shop` has the encoder of the parent, if any."""
        if encoder:
            raise InvalidInput(f"--recipe {self.name} keys on the model's own states, so it takes no --encoder")
        return replace(shop, encoder=None)

    def layers(self, depth: int, chosen: Sequence[int] = ()) -> list[int]:
        return sorted({resolve_layer(layer, depth) for layer in chosen}) or self.usual_layers(depth)
