"""Undoing a step's corrections without running the blocks up to the layer, for a model in main memory.

llama.cpp can't write a cached position again: it must be dropped and decoded anew, perhaps into other cells. In that
call the lower blocks' nodes are switched off, their keys and values are carried over to the new cells, and the
layer's output is set to the states that were kept. On a GPU, reading a step again costs too little to need this.
"""

from collections.abc import Sequence
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from rlc_client.engines.llama_cpp import ggml
from rlc_client.engines.llama_cpp.context import Context, Watch
from rlc_client.engines.slots import Piece
from rlc_client.method.engine import Row
from rlc_proto.errors import RlcError

_FIRST_KEYS = b"cache_k_l0 (view)"


def output_name(block: int) -> bytes:
    return b"l_out-%d" % block


class Shortcut:
    def __init__(self) -> None:
        self._cells: WeakKeyDictionary[Row, dict[int, int]] = WeakKeyDictionary()
        """Where in the cache each position of a corrected row is."""

    def note_cells(self, pieces: Sequence[Piece], watch: Watch) -> None:
        def look(node: int) -> bool:
            if not ggml.laid_out_as_expected(node):
                raise RlcError("this ggml lays out its tensors in another way")
            if (fields := ggml.Node.from_address(node)).op == ggml.SET_ROWS:
                cells = iter(_indices(fields).tolist())
                for row, start, length in pieces:
                    self._cells.setdefault(row, {}).update(zip(range(start, start + length), cells, strict=False))
            return False

        watch.before[_FIRST_KEYS] = look

    def knows(self, piece: Piece) -> bool:
        return piece.start in self._cells.get(piece.row, ())

    def rewrite(self, context: Context, layer: int, pieces: Sequence[Piece]) -> None:
        """All in one call, or one piece's new cells might be another's old ones."""
        old = np.array([self._cells[row][at] for row, start, length in pieces for at in range(start, start + length)])
        states = np.stack([state for piece in pieces for state in piece.states])
        for row, start, _ in pieces:
            context.truncate(row.slot, start)
            del self._cells[row]
        watch, lower = Watch(partial(ggml.write, values=states)), _LowerBlocks(old)

        def reach_layer(node: int) -> bool:
            lower.switch_off(node)
            watch.others = None
            return True

        watch.others, watch.before[output_name(layer)] = lower.switch_off, reach_layer
        try:
            context.decode(pieces, [], watch)
        finally:
            lower.switch_on()  # the next call may use this graph again


class _LowerBlocks:
    """Is shown a graph's nodes in order. What does not derive from block 0, such as a mask, is left to run."""

    def __init__(self, old_cells: NDArray[np.int64]) -> None:
        self._old_cells = old_cells
        self._shifts: NDArray[np.int64] | None = None
        self._off: dict[int, tuple[ggml.Node, int]] = {}

    def switch_off(self, node: int) -> bool:
        fields = ggml.Node.from_address(node)
        if not self._off.keys().isdisjoint(fields.src[:4]) or fields.name.endswith(b"-0"):
            self._off[node] = fields, fields.flags
            fields.flags &= ~ggml.COMPUTE
            if fields.op == ggml.SET_ROWS and fields.name.startswith(b"cache_"):
                self._carry_over(node, fields)
        return False

    def switch_on(self) -> None:
        for fields, flags in self._off.values():
            fields.flags = flags

    def _carry_over(self, node: int, fields: ggml.Node) -> None:
        """A token has one row in a cache of keys. In one of transposed values, it has one for each element."""
        new = _indices(fields).reshape(len(self._old_cells), -1)
        if self._shifts is None:  # keys come first
            self._shifts = self._old_cells[:, None] - new[:, :1]
        if self._shifts.any():
            rows = ggml.memory_of(node).reshape(-1, fields.nb[1])
            rows[new] = rows[new + self._shifts]


def _indices(set_rows: ggml.Node) -> NDArray[np.int64]:
    return ggml.memory_of(set_rows.src[1]).view(np.int64)
