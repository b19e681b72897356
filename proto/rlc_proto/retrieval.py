"""What a lookup means: cosine, a threshold on the best entry, top K, softmax aggregation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rlc_proto.contents import Contents, Entries
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest, Settings
from rlc_proto.skills import Metric
from rlc_proto.vectors import Floats, as_matrix, check_rows

ALWAYS = -4.0
"""A threshold that every similarity reaches."""

SPARE_CANDIDATES = 2
"""A search in float32 can swap near-ties, so it hands `aggregate` this many more than K."""


@dataclass(frozen=True, eq=False)
class Correction:
    """The aggregated value, before any strength, and the entries behind it, best first. All are of one skill."""

    process: Floats
    result: Floats
    ids: tuple[int, ...]
    similarities: tuple[float, ...]
    skill: int = 0


@dataclass(frozen=True)
class Lookup:
    """What one query found. The best similarity is known on a miss too; only an empty bank has none.

    `unavailable` means that the bank gave no answer, and the host went on without one.
    """

    best_similarity: float | None = None
    correction: Correction | None = None
    unavailable: bool = False


def check_queries(queries: ArrayLike, manifest: Manifest) -> Floats:
    matrix = as_matrix(queries, "queries")
    if matrix.shape[1] != manifest.width:
        raise InvalidInput(f"bank {manifest.address} has width {manifest.width}, the queries {matrix.shape[1]}")
    check_rows(matrix, "queries", allow_zero=False)
    return matrix


def directions(vectors: NDArray[np.floating], centre: Floats | None) -> NDArray[np.float64]:
    """[n, width] -> unit vectors from the centre. The centre itself stays zero: its cosine with anything is 0."""
    unit = vectors.astype(np.float64)
    if centre is not None:
        unit -= centre
    unit *= 1 / np.maximum(np.sqrt(np.einsum("...w,...w->...", unit, unit)), 1e-300)[..., None]
    return unit


def softmax_weights(similarities: Floats, temperature: float) -> Floats:
    """[..., K] -> [..., K]: the weight of each retrieved entry."""
    weights = np.exp((similarities.astype(np.float64) - similarities.max(axis=-1, keepdims=True)) / temperature)
    normalised: Floats = (weights / weights.sum(axis=-1, keepdims=True)).astype(np.float32)
    return normalised


def aggregate(
    direction: NDArray[np.float64],
    ids: NDArray[np.intp],
    rows: NDArray[np.intp],
    entries: Entries,
    centre: Floats | None,
    settings: Settings,
) -> Lookup:
    """The lookup of a query's `direction` [width], from the candidates `ids`, which are these `rows` of `entries`.

    Their cosines are taken again in float64, so that the ranking depends neither on which search found them
    nor on the batch. They are then rounded to float32, so that a key's cosine with itself is exactly 1.
    """
    if not len(ids):
        return Lookup()
    cosines = np.einsum("kw,w->k", directions(entries.keys[rows], centre), direction)
    return _weigh(cosines, ids, rows, entries, settings)


def _weigh(
    cosines: NDArray[np.floating], ids: NDArray[np.intp], rows: NDArray[np.intp], entries: Entries, settings: Settings
) -> Lookup:
    top = np.lexsort((ids, -cosines))[: settings.top_k]
    similarities = cosines[top].astype(np.float32)
    best = float(similarities[0])
    if best < float(np.float32(min(max(settings.threshold, ALWAYS), 2))):
        return Lookup(best)
    weights = softmax_weights(similarities, settings.temperature)
    process, result = (np.einsum("k,kw->w", weights, values[rows[top]]) for values in (entries.process, entries.result))
    skill = int(entries.skills[rows[top[0]]])
    return Lookup(best, Correction(process, result, tuple(ids[top].tolist()), tuple(similarities.tolist()), skill))


class Index:
    """Exact search over entries in memory: one matrix product for all the queries of a call."""

    def __init__(self, entries: Entries, centre: Floats | None) -> None:
        self._entries = entries
        self._centre = centre
        self._directions = np.empty(entries.keys.shape[::-1], np.float32)  # [width, entries]
        for start in range(0, len(entries), 256):  # in parts, to bound the float64 copy
            self._directions[:, start : start + 256] = directions(entries.keys[start : start + 256], centre).T

    def lookup(self, queries: Floats, settings: Settings | Sequence[Settings]) -> list[Lookup]:
        """`settings` is one for all queries, or one for each."""
        entries = self._entries
        if not len(entries):
            return [Lookup()] * len(queries)
        wanted = directions(queries, self._centre)
        scores = wanted.astype(np.float32) @ self._directions
        found = []
        for direction, row, own in zip(wanted, scores, _for_each(settings, queries), strict=True):
            count = min(own.top_k + SPARE_CANDIDATES, len(entries))
            ids = np.argpartition(row, -count)[-count:]
            found.append(aggregate(direction, ids, ids, entries, self._centre, own))
        return found


def skill_directions(states: Floats, metric: Metric) -> NDArray[np.float64]:
    """[n, width] -> unit vectors [n, rank] in a skill's metric."""
    return directions(metric.project(states), None)


class SkillIndex:
    """Exact search over a version with skills. The skill that has the most similar entry answers, from its own.

    A similarity is the cosine in that skill's metric, plus its shift. `ids` number the rows, if they are not all.
    """

    def __init__(
        self, entries: Entries, manifest: Manifest, metrics: Sequence[Metric], ids: Sequence[int] | None = None
    ) -> None:
        self._entries = entries
        self._ids = np.arange(len(entries)) if ids is None else np.array(ids, np.intp)
        self._skills = []
        for number, (skill, metric) in enumerate(zip(manifest.skills, metrics, strict=True)):
            if len(rows := np.flatnonzero(entries.skills == number)):
                parts = np.array_split(rows, len(rows) // 256 + 1)  # to bound the float64 copy
                keys = np.concatenate([skill_directions(entries.keys[part], metric) for part in parts])
                self._skills.append((rows, keys, metric, skill.shift))

    def lookup(self, queries: Floats, settings: Settings | Sequence[Settings]) -> list[Lookup]:
        if not self._skills:
            return [Lookup()] * len(queries)
        # Rounded before they are ranked, so that equal keys tie in any batch, and the lower id wins.
        scores = [
            (skill_directions(queries, metric) @ keys.T + shift).astype(np.float32)
            for _, keys, metric, shift in self._skills
        ]
        chosen = np.argmax([each.max(axis=1) for each in scores], axis=0)
        found = []
        for query, (skill, own) in enumerate(zip(chosen, _for_each(settings, queries), strict=True)):
            row, count = scores[skill][query], min(own.top_k, scores[skill].shape[1])
            near = np.flatnonzero(row >= np.partition(row, -count)[-count])
            rows = self._skills[skill][0][near]
            found.append(_weigh(row[near], self._ids[rows], rows, self._entries, own))
        return found


def index_of(contents: Contents) -> Index | SkillIndex:
    if contents.manifest.skills:
        return SkillIndex(contents.entries, contents.manifest, contents.metrics())
    return Index(contents.entries, contents.manifest.centre_vector)


def _for_each(settings: Settings | Sequence[Settings], queries: Floats) -> Sequence[Settings]:
    return [settings] * len(queries) if isinstance(settings, Settings) else settings
