"""One answer's way through a bank: what is looked up and when, and what comes of it."""

from collections.abc import Iterator, Sequence

from rlc_client.method.corrections import Addition, Plan, Track
from rlc_client.method.jobs import Steering
from rlc_proto.retrieval import Lookup
from rlc_proto.vectors import Floats


class RequestState(Track):
    """`question` is where the newest message is in the prompt, (start, end). The bank's format decides the rest:

    1. Each step is looked up, first by the prompt's last state, and then by the mean state of the step before.
    2. With a `question`, its mean state is looked up, and the bank's first answer holds for every step.
    3. If the steering can `encode` too, the request is `waiting` for one lookup before the model runs. Its
       correction covers the question and the whole answer, and steps mean nothing to it.
    """

    def __init__(self, job: int, steering: Steering, prompt_tokens: int, question: tuple[int, int] | None) -> None:
        wanted = question or (prompt_tokens - 1, prompt_tokens)
        plan = Plan(steering.layer, question is not None, prompt_tokens - 1, wanted[0], wanted)
        self.waiting = steering.encode is not None
        super().__init__(plan._replace(wanted=None, whole_turn=True) if self.waiting else plan)
        self.job, self.steering, self.question = job, steering, question
        self.found = Lookup()

    @property
    def idle(self) -> bool:
        """Whether nothing more will be read or added."""
        return self._settled and not (self.waiting or self.plan.wanted or self.plan.addition)

    @property
    def stale_from(self) -> int | None:
        """Where the cache holds corrections that must be undone when the present step ends."""
        return self.plan.start if self.plan.addition and not self.plan.whole_turn else None

    @property
    def _settled(self) -> bool:
        return self.plan.whole_turn or (self.question is not None and not self.found.unavailable)

    def begin_step(self, context_tokens: int) -> None:
        """The ended step's states are still kept, since a clean cache can be made from them."""
        if (last := self.plan).whole_turn:
            return
        plan = last._replace(start=context_tokens - 1, keep=last.start)
        if not self._settled:
            wanted = self.question or (last.start + 1, context_tokens)
            plan = plan._replace(keep=min(wanted[0], last.start), wanted=wanted, addition=None)
        self.follow(plan)

    def end(self, context_tokens: int) -> None:
        if not self.plan.whole_turn:
            self.plan = self.plan._replace(start=context_tokens - 1, addition=None)

    def take(self, found: Lookup) -> None:
        steering, hit, self.found, self.waiting = self.steering, found.correction, found, False
        shared = steering.skills[hit.skill] if hit and steering.skills else None
        addition = Addition.of(hit, (steering.alpha_process, steering.alpha_result), shared) if hit else None
        self.follow(self.plan._replace(wanted=None, addition=addition))


def look_up(courses: Sequence[RequestState], queries: Floats) -> None:
    """Those that have one version share one lookup."""
    for steering, rows in _by_version(courses):
        for row, found in zip(rows, steering.lookup([courses[row].job for row in rows], queries[rows]), strict=True):
            courses[row].take(found)


def look_up_waiting(requests: Sequence[RequestState]) -> None:
    """Of these requests, those whose query is an encoder's, and so needs no model."""
    waiting = [request for request in requests if request.waiting]
    for steering, rows in _by_version(waiting):
        assert steering.encode
        look_up([waiting[row] for row in rows], steering.encode([waiting[row].job for row in rows]))


def _by_version(requests: Sequence[RequestState]) -> Iterator[tuple[Steering, list[int]]]:
    for steering in dict.fromkeys(request.steering for request in requests):
        yield steering, [row for row, request in enumerate(requests) if request.steering == steering]


Course = RequestState
"""Its released name."""
