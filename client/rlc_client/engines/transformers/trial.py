"""Which runner a model gets: the fastest that gives, on two short rows, the logits of a plain pass over each."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rlc_client.engines.transformers.anatomy import Anatomy
from rlc_client.engines.transformers.attention import Span
from rlc_client.engines.transformers.runners import (
    PackedRunner,
    SingleRunner,
    StackedRunner,
    TorchRunner,
    UncachedRunner,
)
from rlc_proto.errors import InvalidInput, first_line, is_out_of_memory

_ROWS = [3, 1, 4, 1, 5, 9], [2, 7, 1, 8]
_BEGINNINGS = [Span(slot, 0, len(row) - 1) for slot, row in enumerate(_ROWS)]
_ENDS = [Span(slot, len(row) - 1, 1) for slot, row in enumerate(_ROWS)]
_LAST = [row[-1] for row in _ROWS]

_log = logging.getLogger(__name__)


class Choice(NamedTuple):
    """`reason` is what stood in the way of the next faster runner. `token_bytes` is what a cached token takes."""

    runner: type[TorchRunner]
    reason: str
    token_bytes: Counter[torch.device]


def fastest_runner(anatomy: Anatomy) -> type[TorchRunner]:
    return choose_runner(anatomy).runner


@torch.no_grad()
def choose_runner(anatomy: Anatomy) -> Choice:
    """A runner that can't batch is warned of."""
    name, reason = type(anatomy.core).__name__, ""
    attempts: list[tuple[TorchRunner, Callable[[Any], Tensor]]]
    attempts = [(PackedRunner(anatomy, len(_ROWS)), _packed), (StackedRunner(anatomy), _stacked)]
    for runner, attempt in (*attempts, (SingleRunner(anatomy), _single)):
        if not (obstacle := _obstacle(runner, attempt)):
            if not runner.batches:
                _log.warning("%s runs one row at a time, which is slower: %s", name, reason)
            token_bytes = Counter[torch.device]()
            for tensor in runner.attended():
                token_bytes[tensor.device] += tensor[0, :, 0].nbytes
            return Choice(type(runner), reason, token_bytes)
        reason = obstacle
    if _looks_ahead(anatomy):
        raise InvalidInput(f"{name} is not causal: a token's state depends on the tokens after it")
    _log.warning("%s reads its whole context for every token, which is much slower: %s", name, reason)
    return Choice(UncachedRunner, reason, Counter())


def _obstacle(runner: TorchRunner, attempt: Callable[[Any], Tensor]) -> str:
    anatomy, plain = runner.anatomy, UncachedRunner(runner.anatomy)
    try:
        with _narrow_window(anatomy.config, isinstance(runner, SingleRunner)):
            found = attempt(runner)
            wanted = torch.cat([plain.feed([Span(0, 0, len(row))], row, {}) for row in _ROWS])
    except Exception as failure:  # whatever an unknown architecture raises means the same thing
        if is_out_of_memory(failure):
            raise
        return first_line(failure)
    return "" if anatomy.agree(found, wanted) else "the faster way gives other logits"


@contextmanager
def _narrow_window(config: Any, wanted: bool) -> Iterator[None]:
    """So that short rows show a window that the model's cache keeps and its mask does not, as in Moshi."""
    window = vars(config).get("sliding_window")
    if not (wanted and window and config._attn_implementation in ("eager", "sdpa")):
        yield
        return
    config.sliding_window = 3
    try:
        yield
    finally:
        config.sliding_window = window


def _packed(runner: PackedRunner) -> Tensor:
    """A short trial can't show what only long rows bring out, so the config is asked about that."""
    anatomy = runner.anatomy
    if other := set(getattr(anatomy.config, "layer_types", None) or ()) - {"full_attention", "sliding_attention"}:
        raise NotImplementedError(f"it has blocks of type {', '.join(sorted(other))}")
    layer, clean = (anatomy.num_layers - 1) // 2, list[Tensor]()

    def spoil(hidden: Tensor) -> Tensor:
        clean.append(hidden)
        return -hidden

    ids = [token for row in _ROWS for token in row[:-1]]
    runner.feed(_BEGINNINGS, ids, {layer: spoil})
    windows = [window is not None for window in runner.cache.windows.values()]
    if len(windows) != anatomy.num_layers:
        raise NotImplementedError("not every block attends through transformers' attention interface")
    if windows != _sliding(anatomy.config):
        raise NotImplementedError("its sliding window is in its mask alone")
    runner.rewrite(_BEGINNINGS, ids, layer, clean[0])
    return runner.feed(_ENDS, _LAST, {})


def _stacked(runner: StackedRunner) -> Tensor:
    anatomy = runner.anatomy
    if anatomy.positions_depend_on_length or "chunked_attention" in (
        getattr(anatomy.config, "layer_types", None) or ()
    ):
        raise NotImplementedError("its attention depends on the longest row of a call")
    _begin(runner)
    return runner.feed(_ENDS, _LAST, {})


def _single(runner: SingleRunner) -> Tensor:
    """The rows take turns, which shows up a state that is kept in the model and not in its cache."""
    _begin(runner)
    return torch.cat([runner.feed([span], [token], {}) for span, token in zip(_ENDS, _LAST, strict=True)])


def _begin(runner: TorchRunner) -> None:
    for span, row in zip(_BEGINNINGS, _ROWS, strict=True):
        runner.feed([span], row[:-1], {})


def _looks_ahead(anatomy: Anatomy) -> bool:
    states: list[Tensor] = []

    def keep(hidden: Tensor) -> Tensor:
        states.append(hidden[:2])
        return hidden

    for row in (_ROWS[0], _ROWS[0][:2]):
        UncachedRunner(anatomy).feed([Span(0, 0, len(row))], row, {anatomy.num_layers - 1: keep})
    return not anatomy.agree(*states)


def _sliding(config: Any) -> list[bool]:
    """For each block, whether it sees only a window."""
    if kinds := getattr(config, "layer_types", None):
        return [kind == "sliding_attention" for kind in kinds]
    return [bool(getattr(config, "sliding_window", None))] * int(config.num_hidden_layers)
