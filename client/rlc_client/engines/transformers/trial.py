"""Which runner a model gets: the fastest that gives, on two short rows, the logits of a plain pass over each."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rlc_client.engines.transformers.anatomy import Anatomy
from rlc_client.engines.transformers.attention import Span
from rlc_client.engines.transformers.runners import PackedRunner, Runner, SingleRunner, UncachedRunner
from rlc_proto.errors import first_line

_ROWS = [3, 1, 4, 1, 5, 9], [2, 7, 1, 8]
_BEGINNINGS = [Span(slot, 0, len(row) - 1) for slot, row in enumerate(_ROWS)]
_ENDS = [Span(slot, len(row) - 1, 1) for slot, row in enumerate(_ROWS)]

_log = logging.getLogger(__name__)


@torch.no_grad()
def fastest_runner(anatomy: Anatomy) -> type[Runner]:
    """If that is not the packed one, the reason is logged."""
    plain, name = UncachedRunner(anatomy), type(anatomy.core).__name__
    wanted = torch.cat([plain.feed([Span(0, 0, len(row))], row, {}) for row in _ROWS]).float()
    # An accelerator may multiply float32 in a shorter format.
    tolerance = 0.1 if anatomy.dtype != torch.float32 else 1e-3 if anatomy.device.type == "cpu" else 1e-2

    def obstacle(attempt: Callable[[Anatomy], Tensor]) -> str:
        try:
            error = (attempt(anatomy).float() - wanted).norm()
        except Exception as failure:  # whatever an unknown architecture raises means the same thing
            return first_line(failure)
        return "" if error <= tolerance * wanted.norm() else "the faster way gives other logits"

    if not (reason := obstacle(_packed)):
        return PackedRunner
    if not (second_reason := obstacle(_cached)):
        _log.warning("%s runs one row at a time, which is slower: %s", name, reason)
        return SingleRunner
    _log.warning("%s reads its whole context for every token, which is much slower: %s", name, second_reason)
    return UncachedRunner


def _packed(anatomy: Anatomy) -> Tensor:
    """A short trial can't show what only long rows bring out, so the config is asked about that."""
    if other := set(getattr(anatomy.config, "layer_types", None) or ()) - {"full_attention", "sliding_attention"}:
        raise NotImplementedError(f"it has blocks of type {', '.join(sorted(other))}")
    if anatomy.positions_depend_on_length:
        raise NotImplementedError("its position encoding depends on the longest row of a call")
    runner, layer, clean = PackedRunner(anatomy, len(_ROWS)), (anatomy.num_layers - 1) // 2, list[Tensor]()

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
    return runner.feed(_ENDS, [row[-1] for row in _ROWS], {})


def _cached(anatomy: Anatomy) -> Tensor:
    """The rows take turns, which shows up a state that is kept in the model and not in its cache."""
    runner = SingleRunner(anatomy)
    for span, row in zip(_BEGINNINGS, _ROWS, strict=True):
        runner.feed([span], row[:-1], {})
    return torch.cat([runner.feed([span], row[-1:], {}) for span, row in zip(_ENDS, _ROWS, strict=True)])


def _sliding(config: Any) -> list[bool]:
    """For each block, whether it sees only a window."""
    if kinds := getattr(config, "layer_types", None):
        return [kind == "sliding_attention" for kind in kinds]
    return [bool(getattr(config, "sliding_window", None))] * int(config.num_hidden_layers)
