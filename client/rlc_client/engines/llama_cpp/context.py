"""A llama.cpp context: one cache that all slots share, and forward calls whose nodes can be watched."""

import weakref
from collections.abc import Callable, Sequence
from ctypes import CFUNCTYPE, c_bool, c_void_p, cast
from typing import Any

import llama_cpp
import numpy as np

from rlc_client.engines.llama_cpp import ggml
from rlc_client.engines.llama_cpp.weights import Weights, last_error
from rlc_client.engines.slots import Piece
from rlc_proto.errors import Exhausted, RlcError
from rlc_proto.vectors import Floats

Look = Callable[[int], bool]
"""Is shown a node before it is computed, and says whether it wants to be shown the result."""


class Watch:
    """What one forward call wants of its graph: `before` by the nodes' names, or else `others`, and then `after`."""

    def __init__(self, after: Callable[[int], object]) -> None:
        self.before: dict[bytes, Look] = {}
        self.others: Look | None = None
        self.after = after
        self.error: BaseException | None = None


class Context:
    """One that is not `watched` runs without any callback, exactly as in llama.cpp's own programs."""

    def __init__(self, weights: Weights, parameters: Any, slots: int, cells: int, watched: bool) -> None:
        self.weights, self.slots, self.watched = weights, slots, watched
        self.held: dict[int, Sequence[int]] = {}
        """What its slots have cached. It outlasts a batch."""
        parameters = type(parameters).from_buffer_copy(parameters)
        parameters.n_ctx, parameters.n_seq_max = cells, slots
        self._watches: list[Watch] = []
        if watched:
            self._callback = _callback(self._watches)
            parameters.cb_eval = cast(self._callback, llama_cpp.ggml_backend_sched_eval_callback)
        self.pointer: Any = llama_cpp.llama_init_from_model(weights.model, parameters)
        if not self.pointer:
            raise Exhausted(f"llama.cpp can't make a cache of {cells} tokens ({last_error()}); lower the option n_ctx")
        self.cells, self.chunk_tokens = cells, int(llama_cpp.llama_n_ubatch(self.pointer))
        self._memory: Any = llama_cpp.llama_get_memory(self.pointer)
        self._batch = llama_cpp.llama_batch_init(self.chunk_tokens, 0, 1)
        self.free = weakref.finalize(self, _free, self.pointer, self._batch, weights)
        self.free.atexit = False

    def decode(self, pieces: Sequence[Piece], outputs: Sequence[int], watch: Watch) -> None:
        """One micro-batch, so that the graph runs once, on tokens in this order. `outputs` are rows that get logits."""
        batch, row = self._batch, 0
        tokens, positions, counts, slots, wanted = batch.token, batch.pos, batch.n_seq_id, batch.seq_id, batch.logits
        for piece in pieces:
            for position, token in enumerate(piece.ids, piece.start):
                tokens[row], positions[row], counts[row], wanted[row] = token, position, 1, 0
                slots[row][0] = piece.row.slot
                row += 1
        batch.n_tokens = row
        for row in outputs:
            wanted[row] = 1
        self._watches[:] = [watch]
        try:
            status = llama_cpp.llama_decode(self.pointer, batch)
        finally:
            self._watches.clear()
        if watch.error:
            raise watch.error
        if status:
            raise RlcError(f"llama.cpp could not decode (status {status}): {last_error()}")

    def logits(self, row: int) -> Floats:
        """[vocabulary], until the next call."""
        return np.ctypeslib.as_array(llama_cpp.llama_get_logits_ith(self.pointer, row), (self.weights.vocabulary_size,))

    def copy(self, source: int, target: int, length: int) -> None:
        """The two slots then share those cells."""
        self.truncate(target, 0)
        llama_cpp.llama_memory_seq_cp(self._memory, source, target, 0, length)

    def truncate(self, slot: int, length: int) -> int:
        """Returns the length that is left: 0 if a sliding window has moved on from what the next token must see."""
        window = self.weights.window
        if window and llama_cpp.llama_memory_seq_pos_min(self._memory, slot) > max(0, length - window):
            length = 0
        llama_cpp.llama_memory_seq_rm(self._memory, slot, length, -1)
        return length if llama_cpp.llama_memory_seq_pos_max(self._memory, slot) == length - 1 else self._empty(slot)

    def _empty(self, slot: int) -> int:
        llama_cpp.llama_memory_seq_rm(self._memory, slot, 0, -1)
        return 0


def _callback(watches: list[Watch]) -> Any:
    name_of = ggml.name_of

    def on_node(node: int, before: bool) -> bool:
        """It runs for every node, so it leaves out the third argument. C would swallow an exception."""
        if not watches:
            return not before
        watch = watches[0]
        try:
            if before:
                look = watch.before.get(name_of(node), watch.others)
                return look is not None and look(node)
            watch.after(node)
        except BaseException as error:
            watch.error = error
            watches.clear()
        return True

    return CFUNCTYPE(c_bool, c_void_p, c_bool)(on_node)


def _free(pointer: Any, batch: Any, _weights: Weights) -> None:
    """The weights must outlive it."""
    llama_cpp.llama_batch_free(batch)
    llama_cpp.llama_free(pointer)
