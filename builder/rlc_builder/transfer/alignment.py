"""Fits the maps for keys and for values to two models' states on the same texts. It needs neither model."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlc_builder.lessons import LEAST_PROBLEMS, carve, count_problems, without
from rlc_builder.teaching.edits import fitted_part
from rlc_builder.transfer.recording import Recording, queries
from rlc_builder.transfer.ridge import Ridge
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.retrieval import ALWAYS, Correction, index_of
from rlc_proto.sharing import Target
from rlc_proto.statemap import MapHeader, StateMap
from rlc_proto.vectors import Floats

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Alignment:
    """How well maps fitted without `held_out` of the `steps` do on those.

    A fit is the share of variance explained within kinds of state. `same_neighbours` is the share of the source's
    top K that the mapped bank retrieves too, and `same_best` how often the two agree on the first.
    """

    steps: int
    held_out: int
    key_fit: float
    value_fit: float
    same_neighbours: float
    same_best: float

    def __str__(self) -> str:
        return (
            f"on {self.held_out} held-out steps of {self.steps}, R² is {self.key_fit:.2f} for keys and "
            f"{self.value_fit:.2f} for values; {self.same_neighbours:.0%} of the neighbours are the same, "
            f"and the best one at {self.same_best:.0%} of the steps"
        )


class _Pairs(NamedTuple):
    """States of the same places in the two models. Those of one kind are alike whatever the text."""

    source: Floats
    target: Floats
    kinds: NDArray[np.intp]

    def reversed(self) -> "_Pairs":
        return _Pairs(self.target, self.source, self.kinds)

    def centred(self) -> tuple[Floats, Floats]:
        """Less the mean of their kind."""
        source, target = self.source.copy(), self.target.copy()
        for kind in np.unique(self.kinds):
            rows = self.kinds == kind
            for states in (source, target):
                states[rows] -= states[rows].mean(axis=0)
        return source, target


def fit_map(bank: Contents, source: Recording, target: Recording) -> tuple[StateMap, Alignment]:
    """Penalties are chosen, and the figures taken, on held-out problems. The map is then fitted to all."""
    paired = [n for n, (a, b) in enumerate(zip(source.states, target.states, strict=True)) if len(a) == len(b) > 0]
    own = [number for number in paired if number < source.own]
    if len(own) < source.own:
        _log.warning("%d texts don't fall into the same steps in both models, and are left out", source.own - len(own))
    if (count := count_problems(source.texts[number] for number in own)) < LEAST_PROBLEMS:
        raise InvalidInput(f"both models read {count} different problems, and aligning takes {LEAST_PROBLEMS} or more")
    held_problems = {text.problem for text in carve([source.texts[number] for number in own])[1]}
    held = [number for number in own if source.texts[number].problem in held_problems]
    training = [number for number in own if source.texts[number].problem not in held_problems]

    keys = [_key_pairs(source, target, numbers) for numbers in (training, held, own)]
    values = [_value_pairs(source, target, numbers) for numbers in (training, held, own)]
    trial_keys, final_keys, key_fit = _fit_keys(*keys)
    value_map, value_fit = _fit_values(*values)
    header = MapHeader(source=bank.manifest, target=target.manifest)
    trial, final = (
        StateMap(header, *each, value_map, np.empty((2, 0), np.float32)) for each in (trial_keys, final_keys)
    )
    if bank.manifest.skills:
        trial_back, final_back, _ = _fit_keys(*(pairs.reversed() for pairs in keys))
        values_back, _ = _fit_values(*(pairs.reversed() for pairs in values))
        trial = dataclasses.replace(trial, back=(*trial_back, values_back))
        final = dataclasses.replace(final, back=(*final_back, values_back))

    # A query must not find the entries of its own problem.
    rest = without(fitted := fitted_part(bank), held_problems)
    rest = rest if len(rest.entries) else fitted
    if bank.manifest.encoder:  # its keys stay, and find just what they found
        alignment = Alignment(len(keys[2].kinds), len(keys[1].kinds), key_fit, value_fit, 1.0, 1.0)
        return dataclasses.replace(final, header=header.replace(summary=str(alignment))), alignment
    found = list(zip(_retrieve(rest, keys[1].source), _retrieve(mapped(rest, trial), keys[1].target), strict=True))
    same = np.mean([(len({*a.ids} & {*b.ids}) / len(a.ids), a.ids[0] == b.ids[0]) for a, b in found], axis=0)
    alignment = Alignment(len(keys[2].kinds), len(found), key_fit, value_fit, *same.tolist())

    asked = _key_pairs(source, target, [*held, *paired[len(own) :]])
    sides = _retrieve(rest, asked.source), _retrieve(mapped(rest, final), asked.target)
    similarities = np.array([[each.similarities[0] for each in side] for side in sides], np.float32)
    header = header.replace(summary=str(alignment))
    return dataclasses.replace(final, header=header, similarities=similarities), alignment


def mapped(bank: Contents, state_map: StateMap) -> Contents:
    """What the service makes of a bank and a map."""
    manifest = state_map.manifest(bank.manifest, Target(model=state_map.header.target.model))
    return Contents.collect(manifest, state_map.parts(bank.manifest, [bank.entries], bank.attachments.__getitem__))


def _key_pairs(source: Recording, target: Recording, numbers: Sequence[int]) -> _Pairs:
    skills = bool(source.manifest.skills)
    later = np.concatenate([np.arange(1 if skills else len(source.states[number])) > 0 for number in numbers])
    ours, theirs = (queries([side.states[number] for number in numbers], skills) for side in (source, target))
    return _Pairs(ours, theirs, later.astype(np.intp))


def _value_pairs(source: Recording, target: Recording, numbers: Sequence[int]) -> _Pairs:
    """The states that process and result vectors are added to."""
    steps = slice(1 if source.manifest.skills else 0, None)
    later = np.concatenate([np.arange(len(source.states[number][steps])) > 0 for number in numbers])
    ours, theirs = (np.concatenate([side.states[n][steps] for n in numbers]) for side in (source, target))
    return _Pairs(
        ours.reshape(2 * len(later), -1), theirs.reshape(2 * len(later), -1), (2 * later[:, None] + [0, 1]).ravel()
    )


def _fit_keys(
    training: _Pairs, held: _Pairs, every: _Pairs
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats], float]:
    """(matrix, offset) from the training pairs and from all, and the former's held-out fit."""

    def regress(pairs: _Pairs) -> tuple[Ridge, Floats, Floats]:
        x, y = pairs.source.mean(axis=0), pairs.target.mean(axis=0)
        return Ridge(pairs.source - x, pairs.target - y), x, y

    def affine(ridge: Ridge, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        matrix = ridge.weights(penalty)
        return matrix, y - x @ matrix

    ridge, x, y = regress(training)
    penalty = ridge.best_penalty(held.source - x, held.target - y)
    matrix, offset = affine(ridge, x, y)
    fit = _explained(held.source @ matrix + offset - held.target, held.centred()[1])
    return (matrix, offset), affine(*regress(every)), fit


def _fit_values(training: _Pairs, held: _Pairs, every: _Pairs) -> tuple[Floats, float]:
    """A value moves a state within its kind, so the map is fitted to how states differ there, and has no offset."""
    ridge, (source, target) = Ridge(*training.centred()), held.centred()
    penalty = ridge.best_penalty(source, target)
    return Ridge(*every.centred()).weights(penalty), _explained(source @ ridge.weights(penalty) - target, target)


def _explained(errors: Floats, deviations: Floats) -> float:
    error, spread = (float(np.square(each, dtype=np.float64).sum()) for each in (errors, deviations))
    return 1 - error / spread if spread else 0.0


def _retrieve(bank: Contents, states: Floats) -> list[Correction]:
    """Whatever the threshold."""
    lookups = index_of(bank).lookup(states, bank.manifest.settings.replace(threshold=ALWAYS))
    return [lookup.correction for lookup in lookups if lookup.correction]
