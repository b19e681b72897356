"""Fits the values of taught entries by gradient descent. The model and the terms that they act through are frozen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from rlc_builder.lessons import Reader, Reading
from rlc_builder.recipes.descent import check_finite, in_calls
from rlc_builder.recipes.likelihood import Likelihood
from rlc_client.engines.transformers.terms import Shared
from rlc_evaluator.progress import progress
from rlc_proto.manifest import Settings

FIX_STEPS = 100
PATTERN_STEPS = 16
_RATE = 0.1
"""Of the spread of the states at the bank's layer."""
_SURE = -math.log(0.7)
"""Below this loss a token is the greedy choice, with a margin for rounding."""

Framed = Sequence[Reading]
"""One lesson, in each conversation that it is fitted in."""


@dataclass(frozen=True, eq=False)
class ValueFit:
    """Values are [process; result], each [2 width]."""

    reader: Reader
    likelihood: Likelihood
    shared: Shared
    settings: Settings

    def fixes(self, lessons: Sequence[Framed], start: Tensor) -> Tensor:
        """A value for each lesson. Each is left alone once every token is sure, in all its conversations."""
        values, optimiser = self._optimiser(lessons, start)
        sure = [0] * len(lessons)
        with progress("Fitting fixes", len(lessons)) as bar:
            for step in range(FIX_STEPS):
                if not (unsure := [n for n, count in enumerate(sure) if count < len(lessons[n])]):
                    break
                readings = [lessons[n][step % len(lessons[n])] for n in unsure]
                for n, worst, gradient in zip(unsure, *self._pull(readings, [values[n] for n in unsure]), strict=True):
                    sure[n], values[n].grad = (sure[n] + 1, None) if worst < _SURE else (0, gradient)
                    bar.update(sure[n] == len(lessons[n]))
                optimiser.step()
        return torch.stack(values).detach()

    def pattern(self, lessons: Sequence[Framed], start: Tensor) -> Tensor:
        """One value for them all. The fit is short, so that it takes what they share and not their numbers."""
        (value,), optimiser = self._optimiser(lessons, start[None])
        with progress("Fitting a pattern", PATTERN_STEPS) as bar:
            for step in range(PATTERN_STEPS):
                readings = [framed[(step + n) % len(framed)] for n, framed in enumerate(lessons)]
                worst, gradients = self._pull(readings, [value] * len(lessons))
                if max(worst) < _SURE:
                    break
                value.grad = torch.stack(gradients).mean(dim=0)
                optimiser.step()
                bar.update()
        return value.detach()

    def _optimiser(self, lessons: Sequence[Framed], start: Tensor) -> tuple[list[Tensor], torch.optim.Adam]:
        values, groups = [row.clone().requires_grad_() for row in start], []
        for value, (reading, *_) in zip(values, lessons, strict=False):
            states = self.reader.states(reading, self.likelihood.layer)[reading.question[0] :].float()
            groups.append({"params": [value], "lr": _RATE * float(states.std(dim=0, correction=0).median())})
        return values, torch.optim.Adam(groups, betas=(0.5, 0.9))

    def _pull(self, readings: Sequence[Reading], values: Sequence[Tensor]) -> tuple[list[float], list[Tensor]]:
        """For each reading, its worst token's loss, and its gradient at unit length."""
        scale, worst, gradients = self.shared.scale, list[float](), list[Tensor]()
        strengths = self.settings.alpha_process * scale[0], self.settings.alpha_result * scale[1]
        for group in in_calls(readings, range(len(readings))):
            own = torch.stack([values[n] for n in group]).detach().requires_grad_()
            losses = self.likelihood.token_losses([readings[n] for n in group], own, self.shared.terms, strengths)
            (gradient,) = torch.autograd.grad(torch.cat(losses).sum(), own)
            check_finite(gradient)
            worst += [float(each.detach().max()) for each in losses]
            gradients += torch.nn.functional.normalize(gradient, dim=1).unbind()
        return worst, gradients
