"""The paper's loop over a batch of wrong answers: at each uncertain step, ask the teacher and write the step again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from rlc_builder.recipes.paper.guiding import Rewrite, regenerate
from rlc_builder.recipes.paper.uncertainty import uncertainty, uncertainty_layers
from rlc_builder.teachers import Consultation, Guidance, Teacher
from rlc_builder.workshop import Workshop
from rlc_client.method.decoder import Job
from rlc_evaluator.problems import Problem

ATTEMPTS = 2
"""How often the teacher is asked about a step that stays uncertain."""


@dataclass
class Repair:
    """One uncertain step, which began `start` tokens into the answer. Vectors are [width], in float32."""

    start: int
    bad_step: list[int]
    key: Tensor
    plain_last: Tensor
    bad_mean: Tensor
    advice: list[Guidance] = field(default_factory=list)
    new_step: list[int] = field(default_factory=list)
    guided_last: Tensor | None = None
    new_mean: Tensor | None = None

    @property
    def process(self) -> Tensor:
        """The last context token's state with the note, less that without."""
        assert self.guided_last is not None
        return self.guided_last - self.plain_last

    @property
    def result(self) -> Tensor:
        """The mean state of the new step less that of the old, both read without the note."""
        assert self.new_mean is not None
        return self.new_mean - self.bad_mean


@dataclass
class Trajectory:
    """`steps` are accepted. `proposed` are written but not yet judged; `doubt` is the repair under way."""

    problem: Problem
    prompt: list[int]
    proposed: list[list[int]]
    steps: list[list[int]] = field(default_factory=list)
    repairs: list[Repair] = field(default_factory=list)
    doubt: Repair | None = None
    calm: int = 0
    """Steps accepted since the last uncertain one. The more there are, the more are written ahead in one pass."""

    @property
    def accepted(self) -> list[int]:
        return [token for step in self.steps for token in step]


class Repairer:
    def __init__(self, shop: Workshop, teacher: Teacher, layer: int, threshold: float) -> None:
        self._shop = shop
        self._teacher = teacher
        self._layer = layer
        self._threshold = threshold
        self._codec = shop.decoder.codec

    def run(self, trajectories: Sequence[Trajectory], on_finished: Callable[[int], object]) -> None:
        """Takes each from the plain model's answer, in `proposed`, to its end."""
        while trajectories:
            self._guide(self._judge_all(trajectories))
            active = [each for each in trajectories if each.proposed or not self._ended(each, each.accepted)]
            on_finished(len(trajectories) - len(active))
            trajectories = active

    def _ended(self, trajectory: Trajectory, tokens: Sequence[int]) -> bool:
        room = min(self._shop.runner.max_new_tokens, self._shop.decoder.context_limit - len(trajectory.prompt))
        return len(tokens) >= room or (bool(tokens) and tokens[-1] in self._codec.stop_ids)

    def _judge_all(self, trajectories: Sequence[Trajectory]) -> list[Trajectory]:
        """One pass reads what was proposed and writes on. Returns those that need the teacher."""
        jobs = []
        for each in trajectories:
            tokens = [*each.accepted, *(token for step in each.proposed for token in step)]
            budget = 0 if self._ended(each, tokens) else self._shop.runner.max_new_tokens - len(tokens)
            jobs.append(Job([*each.prompt, *tokens], budget, max_steps=max(1, each.calm // 2)))
        layers = sorted({self._layer, *uncertainty_layers(self._shop.decoder.anatomy.num_layers)})
        doubtful = {}
        for job, answer, states in self._shop.decoder.run(jobs, record=layers):
            trajectory = trajectories[job]
            trajectory.proposed += [step.token_ids for step in answer.steps]
            if not self._judge(trajectory, states):
                doubtful[job] = trajectory
        return [doubtful[job] for job in sorted(doubtful)]

    def _judge(self, trajectory: Trajectory, states: Mapping[int, Tensor]) -> bool:
        """Accepts proposed steps up to the first uncertain one, if any. Returns whether all were accepted."""
        own = states[self._layer].float()
        while trajectory.proposed:
            step, repair = trajectory.proposed[0], trajectory.doubt
            start = len(trajectory.prompt) + len(trajectory.accepted)
            mean = own[start : start + len(step)].mean(dim=0)
            if repair:
                repair.new_mean = mean
            asked_out = repair is not None and len(repair.advice) >= ATTEMPTS
            if not asked_out and self._threshold < uncertainty(
                self._shop.decoder.anatomy, states, start, start + len(step)
            ):
                before = own[start - len(trajectory.steps[-1]) if trajectory.steps else start - 1 : start]
                new = Repair(len(trajectory.accepted), step, before.mean(dim=0), own[start - 1].clone(), mean)
                trajectory.doubt, trajectory.calm = repair or new, 0
                return False
            self._accept(trajectory)
        return True

    @staticmethod
    def _accept(trajectory: Trajectory) -> None:
        trajectory.steps.append(trajectory.proposed.pop(0))
        if trajectory.doubt and trajectory.doubt.advice:
            trajectory.repairs.append(trajectory.doubt)
        trajectory.doubt, trajectory.calm = None, trajectory.calm + 1

    def _guide(self, trajectories: Sequence[Trajectory]) -> None:
        decode = self._codec.decode
        doubts = [(each, each.doubt) for each in trajectories if each.doubt]
        consultations = [
            Consultation(each.problem, decode(each.accepted), decode(each.proposed[0]), tuple(doubt.advice))
            for each, doubt in doubts
        ]
        guided: list[tuple[Trajectory, Repair]] = []
        for (trajectory, doubt), guidance in zip(doubts, self._teacher.advise(consultations), strict=True):
            if guidance is None or guidance.next_step in [earlier.next_step for earlier in doubt.advice]:
                self._accept(trajectory)  # nothing new was said, so the step stands
            else:
                doubt.advice.append(guidance)
                guided.append((trajectory, doubt))
        rewrites = [Rewrite(each.problem.asked, each.accepted, doubt.advice[-1]) for each, doubt in guided]
        for (trajectory, doubt), outcome in zip(guided, regenerate(self._shop, rewrites, [self._layer]), strict=True):
            if outcome is None:
                doubt.advice.pop()
                self._accept(trajectory)
                continue
            doubt.new_step = outcome.answer.token_ids
            doubt.guided_last = outcome.states[self._layer][-len(doubt.new_step) - 1].float().clone()
            trajectory.proposed = [doubt.new_step]
