"""What a lookup means: cosine, a threshold on the best entry, top K, softmax aggregation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest, Settings
from rlc_proto.skills import Metric
from rlc_proto.vectors import Floats, as_matrix, check_rows

ALWAYS = -4.0
"""A threshold that every similarity reaches."""

SPARE_CANDIDATES = 2
"""A search in float32 can swap near-ties, so it hands `aggregate` this many more than K."""

TAUGHT_CANDIDATES = 32
"""Of each taught skill, only this many nearest entries may answer a query."""

_ALONE = Settings(top_k=1, threshold=ALWAYS)


Cosines = Callable[[NDArray[Any]], NDArray[Any]]
"""Unit queries [n, width] -> their cosines with some entries' keys [n, entries]."""


class Rows(Protocol):
    """What a lookup reads of `Entries`. The three matrices need only give rows for an array of ids."""

    @property
    def keys(self) -> Any: ...
    @property
    def process(self) -> Any: ...
    @property
    def result(self) -> Any: ...
    @property
    def skills(self) -> NDArray[np.uint32]: ...
    @property
    def guards(self) -> NDArray[np.void]: ...
    def __len__(self) -> int: ...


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
    if manifest.encoder and matrix.shape[1] != manifest.key_width:
        raise InvalidInput(
            f"bank {manifest.address} is looked up by vectors of width {manifest.key_width} from the encoder "
            f"{manifest.encoder.name}, and the queries have width {matrix.shape[1]}; `Bank.encode` makes them from text"
        )
    if matrix.shape[1] != manifest.key_width:
        raise InvalidInput(f"bank {manifest.address} has width {manifest.width}, the queries {matrix.shape[1]}")
    check_rows(matrix, "queries", allow_zero=False)
    return matrix


def check_numbers(numbers: Sequence[int], queries: Floats) -> list[int]:
    """One digest for each query. Without any, 0: that of no question."""
    if len(numbers) not in (0, len(queries)):
        raise InvalidInput(f"there are {len(queries)} queries but the numbers of {len(numbers)} questions")
    return list(numbers) or [0] * len(queries)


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
    entries: Rows,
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
    cosines: NDArray[np.floating], ids: NDArray[np.intp], rows: NDArray[np.intp], entries: Rows, settings: Settings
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


def key_matrix(keys: Floats, rows: NDArray[np.intp], space: Metric | Floats | None) -> NDArray[Any]:
    """The unit keys of these rows as columns, in a skill's metric or from a centre, for queries to be multiplied by."""
    if isinstance(space, Metric):
        matrix: NDArray[Any] = np.empty((len(rows), len(space.offset))).T
    else:
        matrix = np.empty((keys.shape[1], len(rows)), np.float32)
    for start in range(0, len(rows), 256):  # in parts, to bound the float64 copy
        part = keys[rows[start : start + 256]]
        unit = skill_directions(part, space) if isinstance(space, Metric) else directions(part, space)
        matrix[:, start : start + 256] = unit.T
    return matrix


class Index:
    """Exact search over entries in memory: one matrix product for all the queries of a call.

    Whoever has the `cosines` at hand already may give them.
    """

    def __init__(self, entries: Rows, centre: Floats | None, cosines: Cosines | None = None) -> None:
        self._entries = entries
        self._centre = centre
        self._cosines: Cosines = cosines or key_matrix(entries.keys, np.arange(len(entries)), centre).__rmatmul__

    def lookup(
        self, queries: Floats, settings: Settings | Sequence[Settings], numbers: Sequence[int] = ()
    ) -> list[Lookup]:
        """`settings` is one for all queries, or one for each. Only taught entries, which need skills, use `numbers`."""
        entries = self._entries
        if not len(entries):
            return [Lookup()] * len(queries)
        wanted = directions(queries, self._centre)
        scores = self._cosines(wanted.astype(np.float32))
        found = []
        for direction, row, own in zip(wanted, scores, _for_each(settings, queries), strict=True):
            count = min(own.top_k + SPARE_CANDIDATES, len(entries))
            ids = np.argpartition(row, -count)[-count:]
            found.append(aggregate(direction, ids, ids, entries, self._centre, own))
        return found


def skill_directions(states: Floats, metric: Metric) -> NDArray[np.float64]:
    """[n, width] -> unit vectors [n, rank] in a skill's metric."""
    return directions(metric.project(states), None)


class _SkillKeys(NamedTuple):
    rows: NDArray[np.intp]
    cosines: Cosines
    metric: Metric
    shift: float

    def scores(self, queries: Floats) -> Floats:
        """Rounded before they are ranked, so that equal keys tie in any batch, and the lower id wins."""
        scores: Floats = (self.cosines(skill_directions(queries, self.metric)) + self.shift).astype(np.float32)
        return scores


class SkillIndex:
    """Exact search over a version with skills. The skill that has the most similar entry answers, from its own.

    A similarity is the cosine in that skill's metric, plus its shift. A taught entry that reaches the query comes
    before all that, and answers alone. `ids` number the rows, if they are not all. Whoever has the `cosines` of
    each skill's rows at hand already may give them. Checked fixes are never found here, since that takes the
    question's text: each host matches them itself.
    """

    def __init__(
        self,
        entries: Rows,
        manifest: Manifest,
        metrics: Sequence[Metric],
        ids: Sequence[int] | None = None,
        cosines: Callable[[NDArray[np.intp]], Cosines] | None = None,
    ) -> None:
        self._entries = entries
        self._ids = np.arange(len(entries)) if ids is None else np.array(ids, np.intp)
        self._fitted: list[_SkillKeys] = []
        self._taught: list[_SkillKeys] = []
        for number, (skill, metric) in enumerate(zip(manifest.skills, metrics, strict=True)):
            if not skill.checked and len(rows := np.flatnonzero(entries.skills == number)):
                own = cosines(rows) if cosines else key_matrix(entries.keys, rows, metric).__rmatmul__
                (self._taught if skill.taught else self._fitted).append(_SkillKeys(rows, own, metric, skill.shift))

    def lookup(
        self, queries: Floats, settings: Settings | Sequence[Settings], numbers: Sequence[int] = ()
    ) -> list[Lookup]:
        fitted, taught = ([skill.scores(queries) for skill in skills] for skills in (self._fitted, self._taught))
        found = []
        for at, (own, digest) in enumerate(
            zip(_for_each(settings, queries), check_numbers(numbers, queries), strict=True)
        ):
            near = [scores[at] for scores in taught]
            lookup = self._recall(near, digest) if own.threshold <= 1 else None
            if not lookup and fitted:
                lookup = self._aggregate([scores[at] for scores in fitted], own)
            found.append(lookup or Lookup(max((float(scores.max()) for scores in near), default=None)))
        return found

    def _aggregate(self, scores: Sequence[Floats], settings: Settings) -> Lookup:
        skill = int(np.argmax([each.max() for each in scores]))
        near = _highest(scores[skill], settings.top_k)
        rows = self._fitted[skill].rows[near]
        return _weigh(scores[skill][near], self._ids[rows], rows, self._entries, settings)

    def _recall(self, scores: Sequence[Floats], digest: int) -> Lookup | None:
        """Of the taught entries that reach the query, one that is tied to its numbers, and then the nearest."""
        reaching = []
        for skill, own in zip(self._taught, scores, strict=True):
            for at in _highest(own, TAUGHT_CANDIDATES):
                reach, tied = self._entries.guards[row := skill.rows[at]].item()
                if own[at] >= reach and tied in (0, digest):
                    reaching.append((not tied, -own[at], self._ids[row], row))
        if not reaching:
            return None
        _, cosine, number, row = min(reaching)
        return _weigh(np.array([-cosine]), np.array([number]), np.array([row]), self._entries, _ALONE)


def _highest(scores: Floats, count: int) -> NDArray[np.intp]:
    """Their places, with any that tie with the last."""
    count = min(count, len(scores))
    return np.flatnonzero(scores >= np.partition(scores, -count)[-count])


def index_of(contents: Contents) -> Index | SkillIndex:
    if contents.manifest.skills:
        return SkillIndex(contents.entries, contents.manifest, contents.metrics())
    return Index(contents.entries, contents.manifest.centre_vector)


def _for_each(settings: Settings | Sequence[Settings], queries: Floats) -> Sequence[Settings]:
    return [settings] * len(queries) if isinstance(settings, Settings) else settings
