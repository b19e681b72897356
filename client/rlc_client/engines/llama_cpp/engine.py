"""A GGUF model on llama.cpp."""

import hashlib
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, TypeVar

import llama_cpp

from rlc_client.engines.llama_cpp.context import Context
from rlc_client.engines.llama_cpp.runner import LlamaCppRunner
from rlc_client.engines.llama_cpp.weights import Weights
from rlc_client.engines.models import sampled_bytes
from rlc_client.engines.trial import RECURRENT
from rlc_client.method.engine import Engine

_T = TypeVar("_T")


class LlamaCppEngine(Engine):
    """`parameters` are those of its contexts. Their `n_ctx` is the most that one may grow to."""

    kind = "llama.cpp"

    def __init__(self, name: str, path: Path, weights: Weights, parameters: Any, shortcut: bool) -> None:
        self.name_or_path, self.shortcut = name, shortcut
        self.num_layers, self.width, self.quantised = weights.depth, weights.width, weights.quantised
        self.needs_encoder = RECURRENT if weights.recurrent else ""
        self.most_cells: int = parameters.n_ctx
        stretch = parameters.rope_freq_scale or 1
        self.context_limit = min(self.most_cells, int(llama_cpp.llama_model_n_ctx_train(weights.model) / stretch))
        tokens = range(weights.vocabulary_size)
        self.stop_ids = [token for token in tokens if llama_cpp.llama_vocab_is_eog(weights.vocabulary, token)]
        self._path, self._weights, self._parameters = path, weights, parameters
        self._thread = ThreadPoolExecutor(1, "rlc_llama_cpp")
        self._idle: Context | None = None
        self._lock = threading.Lock()

    def runner(self) -> LlamaCppRunner:
        return LlamaCppRunner(self)

    def digest(self) -> str:
        how = self.kind, llama_cpp.__version__, self._parameters.type_k, self._parameters.type_v
        return hashlib.sha256(repr(how).encode() + sampled_bytes(self._path)).hexdigest()

    def close(self) -> None:
        self._thread.shutdown()
        self._idle = None

    def call(self, work: Callable[[], _T]) -> _T:
        """Not on the main thread, where Ctrl-C would be raised inside a callback, and be swallowed by C."""
        if threading.current_thread() is not threading.main_thread():
            return work()
        future = self._thread.submit(work)
        try:
            return future.result()
        finally:
            wait([future])  # so that nothing touches the context while it computes

    def make_context(self, slots: int, cells: int, watched: bool) -> Context:
        cells = max(cells, self._weights.long_beyond + 1)  # so that answers don't change as the cache grows
        return Context(self._weights, self._parameters, slots, min(cells, self.most_cells), watched)

    def lend(self, slots: int) -> Context | None:
        """The context of an earlier batch, with the prompts that it has cached, if it has enough slots."""
        with self._lock:
            context, self._idle = self._idle, None
        return context if context and context.slots >= slots else None

    def take_back(self, context: Context) -> None:
        with self._lock:
            self._idle = context
