"""What is read and what is added where, within one forward call. It knows nothing of caches, tokens or banks.

All goes by position, so a row may be read in chunks, or again from its start, and get the same corrections.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rlc_client.method.arrays import Array, Arrays, Constant
from rlc_client.method.skills import SharedTerms
from rlc_proto.errors import RlcError
from rlc_proto.retrieval import Correction
from rlc_proto.vectors import Floats


class Addition(NamedTuple):
    """A token's state h at the i-th block from the layer gets

        offsets[role, i] + strengths[role] * h @ down[i] @ up[i]

    Its role is 0 for process and 1 for result. Without `shared` terms, there is one block and only the offset.
    """

    offsets: Constant
    strengths: tuple[float, float]
    shared: SharedTerms | None

    @classmethod
    def of(cls, hit: Correction, alphas: tuple[float, float], shared: SharedTerms | None) -> "Addition":
        values = np.stack([hit.process, hit.result])[:, None]
        if shared:
            values = shared.gain.T[:, :, None] * values + shared.bias.transpose(1, 0, 2)
            alphas = alphas[0] * shared.scale[0], alphas[1] * shared.scale[1]
        return cls(Constant((np.array(alphas)[:, None, None] * values).astype(np.float32)), alphas, shared)


class Plan(NamedTuple):
    """One step of one row. Position `start`, the last of its context, gets process, and all later ones result.

    While `wanted` names positions (first, end), the bank has yet to be asked, with their mean state.
    States at `layer` are kept from position `keep` on. A `deep` plan may add to every block from `layer` on.
    A plan for the `whole_turn` is the row's only one. It keeps no states, and process begins at `keep` already.
    """

    layer: int
    deep: bool
    start: int
    keep: int
    wanted: tuple[int, int] | None = None
    addition: Addition | None = None
    whole_turn: bool = False

    @property
    def first(self) -> int:
        """The first position that it corrects."""
        return self.keep if self.whole_turn else self.start


class Track:
    """A row's plan, and its uncorrected states by position."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.states: dict[int, Array] = {}

    def follow(self, plan: Plan) -> None:
        if plan.keep > self.plan.keep:
            self.states = {position: state for position, state in self.states.items() if position >= plan.keep}
        self.plan = plan

    def between(self, first: int, end: int) -> list[Array]:
        return [self.states[position] for position in range(first, end)]


class Stretch(NamedTuple):
    """Consecutive positions of one row. A forward call is a list of these, with their tokens side by side."""

    track: Track | None
    start: int
    length: int


class _Group(NamedTuple):
    """Tokens that get the same terms: their `rows` in the call, and which of the `offsets` each one `picks`.

    Rows side by side are a slice, and a pick or a strength that all have is a number, since that saves operations.
    """

    layer: int
    shared: SharedTerms | None
    offsets: Array
    rows: Constant | slice
    picks: Constant | int
    strengths: Constant | float


class CallEdits:
    """An engine puts the output of each of `blocks` through `edit`, and calls `check` at the end.

    With `ask`, a row that wants a lookup gets it, and its answer, in this call. Blocks up to the layer never see
    a correction, so that is soon enough. Without it, such a row is only read.
    """

    def __init__(
        self,
        stretches: Sequence[Stretch],
        depth: int,
        arrays: Arrays,
        ask: Callable[[list[Any], Floats], None] | None = None,
    ) -> None:
        self.blocks: set[int] = set()
        self._arrays, self._ask = arrays, ask
        self._places: dict[int, list[tuple[Track, int, range]]] = {}
        """For each layer: a track, the row of the call that its position 0 would have, and its kept positions."""
        self._groups: list[_Group] = []
        self._seen: list[int] = []
        row = 0
        for track, start, length in stretches:
            if track and (kept := range(max(start, track.plan.keep), start + length)):
                layer = track.plan.layer
                self._places.setdefault(layer, []).append((track, row - start, kept))
                self.blocks.update(range(layer, depth) if track.plan.deep else [layer])
            row += length

    def edit(self, block: int, hidden: Array) -> Array:
        """[tokens, width] -> the same, corrected."""
        arrays = self._arrays
        self._seen.append(block)
        if block in self._places:
            if self.rows_read(block):
                self._read(block, hidden)
            self._groups += self._group(block, hidden)
        for layer, shared, offsets, rows, picks, strengths in self._groups:
            low_rank = shared.low_rank.get(block - layer) if shared else None
            if low_rank or block == layer:
                own = rows if isinstance(rows, slice) else rows.beside(hidden, arrays)
                added = offsets[picks if isinstance(picks, int) else picks.beside(offsets, arrays), block - layer]
                if low_rank:
                    reduced = arrays.take(hidden, own) @ low_rank[0].beside(hidden, arrays)
                    if strengths != 1:
                        reduced *= strengths if isinstance(strengths, float) else strengths.beside(hidden, arrays)
                    added = arrays.near(added, hidden) + reduced @ low_rank[1].beside(hidden, arrays)
                hidden = arrays.add(hidden, own, added)
        return hidden

    def rows_read(self, layer: int) -> list[int]:
        """The rows of the call whose states at this layer are kept."""
        return [origin + position for _, origin, kept in self._keeping(layer) for position in kept]

    def _keeping(self, layer: int) -> list[tuple[Track, int, range]]:
        return [place for place in self._places.get(layer, ()) if not place[0].plan.whole_turn]

    def check(self) -> None:
        if self._seen != sorted(self.blocks):
            block = next((block for block in sorted(self.blocks) if self._seen.count(block) != 1), self._seen[:1])
            raise RlcError(f"the engine does not show the output of block {block} once, and in its turn")

    def _read(self, layer: int, hidden: Array) -> None:
        places = self._keeping(layer)
        rows = np.array(self.rows_read(layer))
        states = iter(self._arrays.take(hidden, self._arrays.place(rows, hidden)))
        for track, _, kept in places:
            track.states.update(zip(kept, states, strict=False))
        if self._ask and (
            due := [track for track, _, kept in places if track.plan.wanted and track.plan.start in kept]
        ):
            self._ask(due, queries(due, self._arrays))

    def _group(self, layer: int, hidden: Array) -> list[_Group]:
        members: dict[SharedTerms | None, tuple[list[Array], list[tuple[int, int, float]]]] = {}
        for track, origin, kept in self._places[layer]:
            first, start, addition = track.plan.first, track.plan.start, track.plan.addition
            if addition and first < kept.stop:
                offsets, tokens = members.setdefault(addition.shared, ([], []))
                for position in range(max(first, kept.start), kept.stop):
                    role = position > start
                    tokens.append((origin + position, 2 * len(offsets) + role, addition.strengths[role]))
                offsets.append(addition.offsets.beside(hidden, self._arrays))
        groups = []
        for shared, (offsets, tokens) in members.items():
            rows, picks, strengths = zip(*tokens, strict=True)
            group = _Group(
                layer,
                shared,
                self._arrays.join(offsets) if len(offsets) > 1 else offsets[0],
                slice(rows[0], rows[-1] + 1) if rows[-1] + 1 - rows[0] == len(rows) else Constant(np.array(rows)),
                picks[0] if len(set(picks)) == 1 else Constant(np.array(picks)),
                float(strengths[0]) if len(set(strengths)) == 1 else Constant(np.array(strengths, np.float32)[:, None]),
            )
            groups.append(group)
        return groups


def queries(tracks: Sequence[Track], arrays: Arrays) -> Floats:
    """[tracks, width]: the mean state that each one wants to look up."""
    return arrays.means([track.between(*track.plan.wanted or (0, 0)) for track in tracks])


Pass = CallEdits
"""Its released name."""
