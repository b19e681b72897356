"""One answer's way through a bank: what is looked up before each step, and what comes of it."""

from collections.abc import Sequence

from rlc_client.method.corrections import Addition, Plan, Track
from rlc_client.method.jobs import Steering
from rlc_proto.retrieval import Lookup
from rlc_proto.vectors import Floats


class Course(Track):
    """The query is the prompt's last state, and later the mean state of the step before.

    With a `question`, (start, end) in the prompt, it is the mean state of that, and the bank's first answer holds
    for every step.
    """

    def __init__(self, job: int, steering: Steering, prompt_tokens: int, question: tuple[int, int] | None) -> None:
        wanted = question or (prompt_tokens - 1, prompt_tokens)
        super().__init__(Plan(steering.layer, question is not None, prompt_tokens - 1, wanted[0], wanted))
        self.job, self.steering, self.question = job, steering, question
        self.found = Lookup()

    @property
    def idle(self) -> bool:
        """Nothing more will be read or added."""
        return self._settled and not self.plan.wanted and not self.plan.addition

    @property
    def _settled(self) -> bool:
        return self.question is not None and not self.found.unavailable

    def begin_step(self, context_tokens: int) -> None:
        """The ended step's states are still kept, since a clean cache can be made from them."""
        last = self.plan
        plan = last._replace(start=context_tokens - 1, keep=last.start)
        if not self._settled:
            wanted = self.question or (last.start + 1, context_tokens)
            plan = plan._replace(keep=min(wanted[0], last.start), wanted=wanted, addition=None)
        self.follow(plan)

    def end(self, context_tokens: int) -> None:
        self.plan = self.plan._replace(start=context_tokens - 1, addition=None)

    def take(self, found: Lookup) -> None:
        steering, hit, self.found = self.steering, found.correction, found
        shared = steering.skills[hit.skill] if hit and steering.skills else None
        addition = Addition.of(hit, (steering.alpha_process, steering.alpha_result), shared) if hit else None
        self.follow(self.plan._replace(wanted=None, addition=addition))


def look_up(courses: Sequence[Course], queries: Floats) -> None:
    """Those that have one version share one lookup."""
    for steering in dict.fromkeys(course.steering for course in courses):
        rows = [row for row, course in enumerate(courses) if course.steering == steering]
        for row, found in zip(rows, steering.lookup([courses[row].job for row in rows], queries[rows]), strict=True):
            courses[row].take(found)
