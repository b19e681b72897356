"""The problems that a baseline is fitted on, and the plain model's way through them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np

from rlc_client.method.corrector import Corrector
from rlc_client.method.decoder import Decoder
from rlc_client.method.jobs import Job
from rlc_client.method.steps import Question
from rlc_evaluator.baselines.watching import Seen, Watcher
from rlc_evaluator.journal import digest
from rlc_evaluator.problems import Problem
from rlc_evaluator.progress import progress
from rlc_evaluator.runs import Arm, ArmRunner, corrector_arm
from rlc_proto.manifest import Record
from rlc_proto.vectors import Floats

_DEPTHS = (0.5, 0.65, 0.8, 0.95)
_Fit = TypeVar("_Fit", bound=Record)


class Trace(NamedTuple):
    """One plain answer. `states` holds, for some blocks, the state that writes each step's first token."""

    steps: list[Seen]
    states: dict[int, Floats]


@dataclass(frozen=True)
class Calibration:
    """`plain` is the model without a bank, with the prompt that every arm has."""

    plain: Corrector
    runner: ArmRunner
    problems: Sequence[Problem]

    @property
    def decoder(self) -> Decoder:
        return self.plain.decoder

    def prompt(self, question: Question) -> list[int]:
        return self.decoder.codec.prompt(question, self.plain.system_prompt)

    def fitted(self, kind: type[_Fit], fit: Callable[["Calibration"], _Fit]) -> _Fit:
        """Journalled, so that a run which resumes goes on with the very same fit."""
        questions = [problem.exact for problem in self.problems]
        native = corrector_arm("native", self.plain).identity
        key = digest("baseline", kind.__name__, native, questions, self.runner.max_new_tokens)
        if key not in self.runner.journal:
            self.runner.journal.put(key, fit(self).model_dump_json().encode())
        return kind.from_json(self.runner.journal.get(key) or b"")

    def best(self, make: Callable[[float], Arm], settings: Sequence[float]) -> float:
        """The setting whose arm gets most of these problems right; of equals, the first."""

        def right(setting: float) -> int:
            arm = make(setting)
            attempts = self.runner.run(arm, self.problems, f"Calibrating ({arm.name} at {setting:g})")
            return sum(each.grade.correct for each in attempts)

        return max(settings, key=right)

    @cached_property
    def traces(self) -> list[Trace]:
        decoder, budget = self.decoder, self.runner.max_new_tokens
        layers = sorted({int(depth * (decoder.anatomy.num_layers - 1)) for depth in _DEPTHS})
        prompts = [self.prompt(problem.asked) for problem in self.problems]
        watchers = [Watcher(decoder.codec, budget) for _ in prompts]
        jobs = [Job(prompt, budget, observe=watcher) for prompt, watcher in zip(prompts, watchers, strict=True)]
        traces = {}
        with progress("Calibrating (confidence)", len(jobs)) as bar:
            for job, _, states in decoder.run(jobs, record=layers):
                steps = watchers[job].steps
                before = list(accumulate((len(step.tokens) for step in steps[:-1]), initial=len(prompts[job]) - 1))
                traces[job] = Trace(steps, {n: np.asarray(states[n][before].float()) for n in layers})
                bar.update()
        return [traces[job] for job in range(len(jobs))]
