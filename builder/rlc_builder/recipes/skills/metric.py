"""Learns the metric in which a skill's keys are compared. It needs no model, only states and the lessons' tokens."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from rlc_builder.recipes.stepwise.values import nearest
from rlc_proto.skills import Metric

RANK = 96
GATE = 0.7
"""How far the skill's own questions lie along the gate, against their length in all other directions together."""

_MOST_TOKENS = 1024
_SHRINKAGE, _GATE_SHRINKAGE = 1.0, 0.3
_FOLDS = 10


class Neighbours(NamedTuple):
    """Each question's nearest others, [questions, K] each, and each everyday prompt's best cosine."""

    cosines: Tensor
    ids: Tensor
    everyday: Tensor


def answer_features(answers: Sequence[Sequence[int]]) -> Tensor:
    """[answers, tokens]: which of the common tokens each has. Equal answers get equal rows."""
    counts = Counter(token for answer in answers for token in sorted(set(answer)))
    least = min(3, 1 + len(answers) // 100)
    common = [token for token, count in counts.most_common(_MOST_TOKENS) if least <= count < len(answers)]
    columns = {token: column for column, token in enumerate(common)}
    features = torch.zeros(len(answers), max(1, len(columns)))
    for row, answer in zip(features, answers, strict=True):
        row[[columns[token] for token in answer if token in columns]] = 1
    return features


def learn_metric(keys: Tensor, features: Tensor, everyday: Tensor) -> Metric:
    """From `keys` [framings, questions, width], their answers' `features`, and `everyday` keys of the same form.

    The first direction, the *gate*, tells the skill's questions from everyday ones. The others are those along which
    keys go with their answers, measured against what the answer leaves open: wording, and the conversation around.
    With labels for answers, that is linear discriminant analysis.
    """
    keys, everyday, features = keys.double(), everyday.double(), features.double() - features.double().mean(dim=0)
    centre, elsewhere = keys.mean(dim=(0, 1)), everyday.mean(dim=(0, 1))
    keys, everyday = keys - centre, everyday - elsewhere
    gram = features.T @ features
    effects = torch.linalg.solve(gram + torch.eye(len(gram)), features.T @ keys.mean(dim=0))
    root = _root(_covariance(keys - features @ effects), _SHRINKAGE)
    spectrum, axes = torch.linalg.eigh(gram / len(features))
    explained = (axes * spectrum.clamp_min(0).sqrt()).T @ effects
    _, spread, rows = torch.linalg.svd(torch.linalg.solve_triangular(root, explained.T, upper=False).T, False)
    rank = min(RANK - 1, keys.shape[-1] - 1, int((spread > 1e-4 * spread[0]).sum()))
    matrix = torch.linalg.solve_triangular(root.T, rows[:rank].T, upper=True)
    matrix /= (keys @ matrix).norm(dim=-1).mean().clamp_min(1e-12)

    apart = centre - elsewhere
    gate = torch.cholesky_solve(apart[:, None], _root(_covariance(keys) + _covariance(everyday), _GATE_SHRINKAGE))
    matrix = torch.cat([2 * GATE * gate / (apart @ gate).clamp_min(1e-12), matrix], dim=1)
    offset = -centre @ matrix
    offset[0] += GATE
    return Metric(matrix.float().numpy(), offset.float().numpy())


def neighbours_as_if_new(keys: Tensor, features: Tensor, everyday: Tensor, owners: Tensor, count: int) -> Neighbours:
    """Each question, in its first framing, looks up the others in a metric that was learnt without it.

    In one learnt with it, it would find far better neighbours than a new question will. `owners` numbers the problems.
    """
    folds = min(_FOLDS, int(owners.max()) + 1)
    cosines, ids = torch.full((len(owners), count), -torch.inf), torch.zeros(len(owners), count, dtype=torch.long)
    stranger, best = torch.arange(everyday.shape[1]) * folds // everyday.shape[1], []
    for fold in range(folds):
        new = owners % folds == fold
        metric = learn_metric(keys[:, ~new], features[~new], everyday[:, stranger != fold])
        known = directions_in(keys[:, ~new].mean(dim=0), metric)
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
