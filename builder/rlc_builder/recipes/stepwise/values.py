"""The values being fitted, and the leave-one-out retrieval through which they are."""

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, normalize

from rlc_builder.recipes.neighbours import nearest as nearest

NEIGHBOURS = 16
_RANK = 32


def find_centre(keys: Tensor, first: Tensor) -> Tensor:
    """[entries, width] -> [width]: midway between the mean of first steps' keys and that of later steps'.

    The two kinds, a token's state and a mean of states, lie far apart. From the midpoint they look equally
    tight, so one threshold serves both, however many steps the solutions have.
    """
    return torch.stack([keys[kind].mean(dim=0) for kind in (first, ~first) if kind.any()]).mean(dim=0)


class Values(nn.Module):
    """Each entry's [process; result], as the sum of three parts, from the most general to the most particular:

    one for its kind of step (first or later), one linear in its key, and one of its own.
    """

    def __init__(self, keys: Tensor, centre: Tensor, first: Tensor) -> None:
        super().__init__()
        entries, width = keys.shape
        self._kinds = torch.stack([first, ~first], dim=1).float()
        self._features = _main_directions(normalize(keys - centre, dim=1), self._kinds)
        self._unit = float(keys.norm(dim=1).median()) / width**0.5  # so that one rate suits any model and layer
        self.shared = nn.Parameter(torch.zeros(2, 2 * width))
        self.linear = nn.Parameter(torch.zeros(self._features.shape[1], 2 * width))
        self.own = nn.Parameter(torch.zeros(entries, 2 * width))

    def forward(self, ids: Tensor) -> Tensor:
        """[...] -> [..., 2 width]."""
        general: Tensor = self._kinds[ids] @ self.shared + self._features[ids] @ self.linear
        return general.add(embedding(ids, self.own, sparse=True)).mul(self._unit)


def _main_directions(directions: Tensor, kinds: Tensor) -> Tensor:
    """[entries, width] -> [entries, rank]: principal components within each kind, half whitened, about unit length."""
    residual = directions - kinds @ (kinds.T @ directions / kinds.sum(dim=0).clamp_min(1)[:, None])
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        left, spread, _ = torch.svd_lowrank(residual, q=min(_RANK, *residual.shape), niter=4)
    features: Tensor = left * spread.sqrt()
    return features / max(float(features.norm(dim=1).mean()), 1e-12)
