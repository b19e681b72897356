"""Learns the metric in which a skill's keys are compared. It needs no model, only states and the lessons' tokens."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from rlc_builder.recipes.neighbours import nearest
from rlc_proto.skills import Metric

RANK = 96
GATE = 0.7
"""How far the skill's own questions lie along the gate, against their length in all other directions together."""

MOST_TOKENS = 1024
_SHRINKAGE, _GATE_SHRINKAGE = 1.0, 0.3
_FOLDS = 10
_BLOCK = 1024


class Neighbours(NamedTuple):
    """Each question's nearest others, [questions, K] each, and each everyday prompt's best cosine."""

    cosines: Tensor
    ids: Tensor
    everyday: Tensor


class Moments(NamedTuple):
    """Sums over questions, from which a metric is learnt. Those of a fold can be taken from those of all.

    Keys count from `origin`, and a question's framings are averaged.
    """

    origin: Tensor
    questions: int
    keys: Tensor
    features: Tensor
    keys_keys: Tensor
    features_keys: Tensor
    features_features: Tensor

    @classmethod
    def of(cls, keys: Tensor, features: Tensor, origin: Tensor | None = None) -> "Moments":
        origin = keys.mean(dim=(0, 1)).double() if origin is None else origin
        width, features = keys.shape[-1], features.double()
        total, squares = origin.new_zeros(width), origin.new_zeros(width, width)
        mixed = origin.new_zeros(features.shape[1], width)
        for some, theirs in zip(keys.split(_BLOCK, dim=1), features.split(_BLOCK), strict=True):
            shifted = some.double() - origin
            total += shifted.mean(dim=0).sum(dim=0)
            squares.addmm_(shifted.flatten(0, 1).T, shifted.flatten(0, 1), alpha=1 / len(keys))
            mixed.addmm_(theirs.T, shifted.mean(dim=0))
        return cls(origin, len(features), total, features.sum(dim=0), squares, mixed, features.T @ features)

    def without(self, keys: Tensor, features: Tensor) -> "Moments":
        theirs = Moments.of(keys, features, self.origin)
        sums = (ours - part for ours, part in zip(self[2:], theirs[2:], strict=True))
        return Moments(self.origin, self.questions - theirs.questions, *sums)


def answer_features(answers: Sequence[Sequence[int]]) -> Tensor:
    """[answers, tokens]: which of the common tokens each has. Equal answers get equal rows."""
    counts = Counter(token for answer in answers for token in sorted(set(answer)))
    least = min(3, 1 + len(answers) // 100)
    common = [token for token, count in counts.most_common(MOST_TOKENS) if least <= count < len(answers)]
    columns = {token: column for column, token in enumerate(common)}
    features = torch.zeros(len(answers), max(1, len(columns)))
    for row, answer in zip(features, answers, strict=True):
        row[[columns[token] for token in answer if token in columns]] = 1
    return features


def learn_metric(keys: Tensor, features: Tensor, everyday: Tensor, moments: Moments | None = None) -> Metric:
    """From `keys` [framings, questions, width], their answers' `features`, and `everyday` keys of the same form.

    The first direction, the *gate*, tells the skill's questions from everyday ones. The others are those along which
    keys go with their answers, measured against what the answer leaves open: wording, and the conversation around.
    With labels for answers, that is linear discriminant analysis.
    """
    sums, everyday = moments or Moments.of(keys, features), everyday.double()
    count, mean, elsewhere = sums.questions, sums.keys / sums.questions, everyday.mean(dim=(0, 1))
    centre, covariance = sums.origin + mean, sums.keys_keys / count - mean.outer(mean)
    gram = sums.features_features - sums.features.outer(sums.features) / count
    mixed = sums.features_keys - sums.features.outer(mean)
    effects = torch.linalg.solve(gram + torch.eye(len(gram)), mixed)
    root = _root(covariance - effects.T @ (mixed + effects) / count, _SHRINKAGE)  # of keys - features @ effects
    spectrum, axes = torch.linalg.eigh(gram / count)
    explained = (axes * spectrum.clamp_min(0).sqrt()).T @ effects
    _, spread, rows = torch.linalg.svd(torch.linalg.solve_triangular(root, explained.T, upper=False).T, False)
    rank = min(RANK - 1, keys.shape[-1] - 1, int((spread > 1e-4 * spread[0]).sum()))
    matrix = torch.linalg.solve_triangular(root.T, rows[:rank].T, upper=True)
    lengths = [((some.double() - centre) @ matrix).norm(dim=-1) for some in keys.flatten(0, 1).split(_BLOCK)]
    matrix /= torch.cat(lengths).mean().clamp_min(1e-12)

    apart = centre - elsewhere
    gate = torch.cholesky_solve(apart[:, None], _root(covariance + _covariance(everyday - elsewhere), _GATE_SHRINKAGE))
    matrix = torch.cat([2 * GATE * gate / (apart @ gate).clamp_min(1e-12), matrix], dim=1)
    offset = -centre @ matrix
    offset[0] += GATE
    return Metric(matrix.float().numpy(), offset.float().numpy())


def neighbours_as_if_new(
    keys: Tensor, features: Tensor, everyday: Tensor, owners: Tensor, count: int, moments: Moments | None = None
) -> Neighbours:
    """Each question, in its first framing, looks up the others in a metric that was learnt without it.

    In one learnt with it, it would find far better neighbours than a new question will. `owners` numbers the problems.
    """
    folds, moments = min(_FOLDS, int(owners.max()) + 1), moments or Moments.of(keys, features)
    cosines, ids = torch.full((len(owners), count), -torch.inf), torch.zeros(len(owners), count, dtype=torch.long)
    stranger, best = torch.arange(everyday.shape[1]) * folds // everyday.shape[1], []
    for fold in range(folds):
        new = owners % folds == fold
        others, rest = keys[:, ~new], moments.without(keys[:, new], features[new])
        metric = learn_metric(others, features[~new], everyday[:, stranger != fold], rest)
        known = directions_in(others.mean(dim=0), metric)
        near, rows = nearest(directions_in(keys[0, new], metric), known, count)
        cosines[new, : near.shape[1]], ids[new, : near.shape[1]] = near, torch.arange(len(owners))[~new][rows]
        best.append(nearest(directions_in(everyday[:, stranger == fold].flatten(0, 1), metric), known, 1)[0][:, 0])
    return Neighbours(cosines, ids, torch.cat(best))


def reliability(features: Tensor, retrieved: Tensor) -> Tensor:
    """[features]: the share of each one's variance that lookups explain, or a tenth if it is less.

    Values are made of features at these weights. Where a lookup tells little, as of a sum's digits, they would
    only give each lesson a fingerprint to be memorised by.
    """
    own, found = (normalize(each - each.mean(dim=0), dim=0) for each in (features, retrieved))
    return (own * found).sum(dim=0).clamp_min(0).square().clamp_min(0.1)


def whitening(deviations: Tensor, noise: Tensor) -> Tensor:
    """[width, width]: evens out the spread of `deviations` [n, width], and damps the directions of `noise` too."""
    usual = _covariance(deviations)
    spread = usual + noise.T @ noise / len(deviations)
    root = _root(spread, float(_SHRINKAGE * usual.trace() / spread.trace().clamp_min(1e-12)))
    inverse: Tensor = torch.linalg.solve_triangular(root, torch.eye(len(root), dtype=root.dtype), upper=False)
    return inverse.T


def directions_in(states: Tensor, metric: Metric) -> Tensor:
    return normalize(torch.from_numpy(metric.project(states.numpy())), dim=1).float()


def _covariance(deviations: Tensor) -> Tensor:
    rows = deviations.flatten(0, -2)
    return rows.T @ rows / len(rows)


def _root(covariance: Tensor, shrinkage: float) -> Tensor:
    """The Cholesky factor, once that share of the mean variance is added in every direction."""
    floor = shrinkage * covariance.diagonal().mean() + 1e-12
    root: Tensor = torch.linalg.cholesky(covariance + floor * torch.eye(len(covariance)))
    return root
