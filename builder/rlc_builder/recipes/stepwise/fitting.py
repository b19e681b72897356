"""Fits a stepwise bank's values by gradient descent through the frozen model, so that its lessons become likely."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from rlc_builder.lessons import Reader, Reading, problem_numbers
from rlc_builder.recipes import descent
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.stepwise.values import NEIGHBOURS, Values, find_centre, nearest
from rlc_evaluator.journal import digest
from rlc_proto.manifest import Settings

_RATES = {"shared": 0.02, "linear": 0.005, "own": 0.003}  # the particular parts overfit at faster ones
_BETAS = (0.8, 0.99)


class Fitted(NamedTuple):
    """An entry for each step of each reading. `additions` [entries, 2 width] are at full strength.

    `harm` [entries] estimates, to first order, how much the other problems' loss would fall without the entry.
    """

    keys: Tensor
    centre: Tensor
    additions: Tensor
    harm: Tensor


def in_calls(readings: Sequence[Reading], numbers: Sequence[int]) -> Iterator[tuple[list[Reading], Tensor]]:
    """The readings with these numbers, in groups that one call can hold, each with the rows of its steps."""
    starts = list(accumulate((len(reading.steps) for reading in readings), initial=0))
    for group in descent.in_calls(readings, numbers):
        rows = [row for each in group for row in range(starts[each], starts[each + 1])]
        yield [readings[each] for each in group], torch.tensor(rows)


class Fit(descent.Descent):
    """Each step is corrected by its nearest entries from *other* problems, so only what carries over is rewarded."""

    def __init__(self, reader: Reader, likelihood: Likelihood, readings: Sequence[Reading], epochs: int) -> None:
        inputs = [reading.ids for reading in readings]
        name = digest("fit", reader.shop.weights, likelihood.layer, inputs, epochs, _RATES, NEIGHBOURS)
        super().__init__(reader.shop, name, len(readings), epochs)
        self._likelihood, self._readings = likelihood, readings
        self._keys = reader.keys(readings, likelihood.layer)
        first = torch.tensor([step == 0 for reading in readings for step in range(len(reading.steps))])
        self._centre = find_centre(self._keys, first)
        numbers = problem_numbers(reading.lesson for reading in readings)
        owners = torch.tensor([number for number, r in zip(numbers, readings, strict=True) for _ in r.steps])
        directions = normalize(self._keys - self._centre, dim=1)
        cosines, self._neighbours = nearest(directions, directions, NEIGHBOURS, owners)
        self._weights = (cosines / Settings().temperature).softmax(dim=1).nan_to_num()

        self._values = values = Values(self._keys, self._centre, first)
        self._harm = self._tallies["harm"] = torch.zeros(len(self._keys))
        self._optimisers = {
            "shared": torch.optim.Adam([values.shared], betas=_BETAS),
            "linear": torch.optim.Adam([values.linear], betas=_BETAS),
            "own": torch.optim.SparseAdam([values.own], betas=_BETAS),
        }

    def run(self, label: str) -> Fitted:
        self.train(label)
        with torch.no_grad():
            return Fitted(self._keys, self._centre, self._values(torch.arange(len(self._keys))), self._harm)

    def _step(self, numbers: Sequence[int], pace: float) -> float:
        team = self._shop.team
        rows = torch.cat([rows for _, rows in in_calls(self._readings, numbers)]).sort().values
        ids, weights = self._neighbours[rows], self._weights[rows]
        retrieved = self._values(ids)
        aggregated = (weights[..., None] * retrieved).sum(dim=1)

        gradient, loss = torch.zeros_like(aggregated), torch.zeros(())
        for group, own_rows in in_calls(self._readings, [n for n in numbers if n % team.size == team.rank]):
            at = torch.searchsorted(rows, own_rows)
            additions = aggregated[at].detach().requires_grad_()
            total = self._likelihood.losses(group, additions).sum()
            gradient[at] = torch.autograd.grad(total, additions)[0]  # not backward(): the model's weights get none
            loss += total.detach()
        pull = self._pull(gradient)

        with torch.no_grad():
            shift = (aggregated[:, None] - retrieved) * (weights / (1 - weights).clamp_min(0.1))[..., None]
            self._harm.index_add_(0, ids.flatten(), -(shift * gradient[:, None]).sum(dim=2).flatten())
        self._values.zero_grad()
        aggregated.backward(pull)
        self._descend({name: rate * pace for name, rate in _RATES.items()})
        return float(team.sum(loss))
