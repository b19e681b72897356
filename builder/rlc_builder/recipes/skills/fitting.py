"""Fits a skill by gradient descent through the frozen model, so that its lessons become likely."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from rlc_builder.lessons import Reader, Reading
from rlc_builder.recipes.descent import Descent, in_calls
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.skills.parameters import STEP_FORM, TURN_FORM, Parameters
from rlc_builder.workshop import Workshop
from rlc_evaluator.journal import digest

_SAMPLE, _SAMPLE_TOKENS = 16, 64


def first_parameters(reader: Reader, readings: Sequence[Reading], layer: int, features: int) -> Parameters:
    """Before any fit, scaled to the corrected states of some of these lessons. Every rank gets the same."""
    shop, sample = reader.shop, readings[:: max(1, len(readings) // _SAMPLE)][:_SAMPLE]
    layers = range(layer, shop.decoder.anatomy.num_layers)
    firsts = [reading.question[0] if shop.encoder else reading.steps[0][0] - 1 for reading in sample]
    firsts = [max(first, reading.steps[0][0] - _SAMPLE_TOKENS) for first, reading in zip(firsts, sample, strict=True)]
    found = {
        job: torch.stack([states[block][firsts[job] :].float() for block in layers])
        for job, _, states in shop.decoder.states([r.ids[: r.steps[0][0] - 1 + _SAMPLE_TOKENS] for r in sample], layers)
    }
    states = shop.team.sum(torch.cat([found[job] for job in sorted(found)], dim=1)) / shop.team.size
    return Parameters(states, features, TURN_FORM if shop.encoder else STEP_FORM)


class SkillFit(Descent):
    """Changes `parameters` in place. `retrieved` [readings, features] is what each lesson's lookup brings.

    That comes from the entries of *other* problems, so the terms learn how far a lookup can be trusted. `places`
    gives each one's place among the lessons that were read, and so the rank that has its states. `vary` gives
    the readings and the retrieved of one epoch, if they change.
    """

    def __init__(
        self,
        shop: Workshop,
        likelihood: Likelihood,
        parameters: Parameters,
        readings: Sequence[Reading],
        retrieved: Tensor,
        epochs: int,
        pace: float = 1.0,
        places: Sequence[int] = (),
        vary: Callable[[int], tuple[Sequence[Reading], Tensor]] | None = None,
    ) -> None:
        self._rates = {name: pace * rate for name, rate in parameters.rates().items()}
        shapes = [list(tensor.shape) for tensor in parameters.parameters()]
        anchored = [number for number, reading in enumerate(readings) if reading.lesson.anchored]
        inputs = [reading.ids for reading in readings], shapes, *anchored
        name = digest(
            "skill", shop.weights, likelihood.layer, shop.encoder and shop.encoder.checksum, inputs, epochs, self._rates
        )
        super().__init__(shop, name, len(readings), epochs)
        self._likelihood, self._parameters, self._vary = likelihood, parameters, vary
        self._readings, self._retrieved, self._places = readings, retrieved, places or range(len(readings))
        self._optimisers = {
            name: torch.optim.Adam([tensor], betas=(0.8, 0.99), fused=True)
            for name, tensor in parameters.named_parameters()
        }

    def _begin_epoch(self, epoch: int) -> None:
        super()._begin_epoch(epoch)
        if self._vary:
            self._readings, self._retrieved = self._vary(epoch)

    def _step(self, numbers: Sequence[int], pace: float) -> float:
        team, tensors = self._shop.team, list(self._parameters.parameters())
        gradient, loss = torch.zeros(sum(tensor.numel() for tensor in tensors)), torch.zeros(())
        for own in in_calls(self._readings, [n for n in numbers if self._places[n] % team.size == team.rank]):
            values, terms = self._parameters.values_of(self._retrieved[own]), self._parameters.terms()
            total = self._likelihood.fitting_loss([self._readings[n] for n in own], values, terms)
            # Not backward(): the model's weights get no gradient.
            gradient += torch.cat([each.flatten() for each in torch.autograd.grad(total, tensors)])
            loss += total.detach()
        for tensor, part in zip(tensors, self._pull(gradient).split([t.numel() for t in tensors]), strict=True):
            tensor.grad = part.view_as(tensor)
        self._descend({name: rate * pace for name, rate in self._rates.items()})
        return float(team.sum(loss))
