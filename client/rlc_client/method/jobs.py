"""What goes into the decoding loop, and what comes out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rlc_client.method.arrays import Array
from rlc_client.method.grammar import Constraint
from rlc_client.method.sampling import Sampling
from rlc_client.method.skills import SharedTerms
from rlc_client.method.steps import Answer
from rlc_proto.retrieval import Lookup
from rlc_proto.vectors import Floats


@dataclass(frozen=True)
class Job:
    """A context to continue, greedily unless it has `sampling`. With no new tokens, it is only read, for its states.

    `observe` is shown the raw logits [vocabulary] before each token is chosen; if it returns True, the job ends
    without that token. `on_token` is told each token that is written. `question` is where the newest user turn's
    own tokens are in the context, (start, end). Only skills need it, and without it it is looked for. A
    `constraint` rules out tokens before each is chosen.
    """

    context: Sequence[int]
    max_new_tokens: int
    max_steps: int | None = None
    sampling: Sampling | None = None
    ignore_eos: bool = False
    observe: Callable[[Array], object] | None = None
    on_token: Callable[[int], object] | None = None
    question: tuple[int, int] | None = None
    constraint: Constraint | None = None


class Outcome(NamedTuple):
    """`states` maps each recorded layer to its output for context and answer, [tokens, width], on the CPU."""

    job: int
    answer: Answer
    states: dict[int, Array]


@dataclass(frozen=True)
class Steering:
    """`lookup` gets the job numbers and the queries [jobs, width] of all its rows at a step boundary.

    With `skills`, a row is looked up once, by its question, and corrected at every block from `layer` on. With
    `encode` too, which gives the queries of these job numbers, that lookup comes before the model runs.
    """

    layer: int
    lookup: Callable[[list[int], Floats], list[Lookup]]
    alpha_process: float
    alpha_result: float
    skills: tuple[SharedTerms, ...] = ()
    by_question: bool = False
    """Look up once, by the question, even without skills."""
    encode: Callable[[list[int]], Floats] | None = None
