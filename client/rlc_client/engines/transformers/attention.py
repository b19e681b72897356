"""Attention for packed rows: the new tokens of many rows form one sequence, and each attends to its own slot.

No token is spent on padding, rows come and go singly, and any stretch of a row's cache can be written again,
which is how a finished step's corrections are undone. It plugs in through transformers' AttentionInterface.
"""

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, scaled_dot_product_attention
from transformers import AttentionInterface

from rlc_client.engines.transformers.devices import indices

SPARE_SHARE = 0.25
"""When a cache grows, each row gets this share of its positions to spare."""
_NAME = "rlc_packed"
_MOST_SCORES = 1 << 22
"""For each head, in one call of several spans, or in one that holds them all in memory."""
_SPARE_SCORES = 4096
_WIDE_CACHE = 1 << 17
"""With this many numbers in a row's keys, reading them costs a CPU more than a few calls for that row do."""


class Span(NamedTuple):
    """`length` consecutive positions of the row in `slot`."""

    slot: int
    start: int
    length: int


class Cache:
    """Keys and values, [slots, heads, positions, head width] each, for every attention module that has run."""

    def __init__(self, slots: int, limit: float = math.inf) -> None:
        self.slots = slots
        self.limit = limit
        """Of slots times positions."""
        self.buffers: dict[tuple[nn.Module, int], Tensor] = {}
        self.windows: dict[nn.Module, int | None] = {}

    def reserve(self, name: tuple[nn.Module, int], like: Tensor, positions: int) -> Tensor:
        """The buffer, grown to hold `positions` in each slot. `like` is [..., heads, tokens, head width]."""
        old = self.buffers.get(name)
        if old is None or old.shape[2] < positions or len(old) < self.slots:
            roomy = max(positions, int(min(positions + max(32, int(SPARE_SHARE * positions)), self.limit / self.slots)))
            self._resize(name, like, old.shape[2] if old is not None and old.shape[2] >= positions else roomy)
        return self.buffers[name]

    def fit(self, slots: int, positions: int, settled: bool = False) -> bool:
        """Returns whether it became a cache of only so many slots.

        It does if its limit asks for that; or, once they are `settled`, rather than grow many idle slots for the last
        few rows of a batch.
        """
        held = max((buffer.shape[2] for buffer in self.buffers.values()), default=0)
        if self.slots * max(positions, held) > self.limit:
            if self.slots == slots and positions > self.limit / slots:
                return False
            held = max(positions, int(self.limit // slots))
        elif not (settled and positions > held and 2 * slots <= self.slots):
            return False
        self.slots = slots
        for name in self.buffers:
            self._resize(name, self.buffers[name], held)
        return True

    def _resize(self, name: tuple[nn.Module, int], like: Tensor, positions: int) -> None:
        # Zeros, because a masked NaN would still spoil the weighted sum.
        new = like.new_zeros(self.slots, like.shape[-3], positions, like.shape[-1])
        if (old := self.buffers.get(name)) is not None:
            new[: len(old), :, : old.shape[2]] = old[: self.slots, :, :positions]
        self.buffers[name] = new

    def copy(self, source: int, target: int | slice, length: int) -> None:
        for buffer in self.buffers.values():
            buffer[target, :, :length] = buffer[source, :, :length]


class _Group:
    """Spans that attend in one call, their queries padded to the longest."""

    def __init__(self, spans: Sequence[Span], offset: int, device: torch.device) -> None:
        self.spans, self.count = spans, len(spans)
        self.longest = max(span.length for span in spans)
        self.end = max(span.start + span.length for span in spans)
        self.tokens = slice(offset, offset + sum(span.length for span in spans))
        self.level = all(span[1:] == spans[0][1:] for span in spans)
        """All spans cover the same positions, so nothing needs padding."""
        self.slots, starts, lengths = indices(spans, device).T
        first = spans[0].slot
        adjacent = all(span.slot == first + row for row, span in enumerate(spans))
        self.view = slice(first, first + len(spans)) if adjacent else self.slots  # a slice costs no copy
        pairs = [(row, column) for row, span in enumerate(spans) for column in range(span.length)]
        self.rows, self.columns = indices(pairs, device).T
        self.token_slots = self.slots[self.rows]
        self.positions = starts[self.rows] + self.columns
        # A padding query repeats its span's last position, so that no row of the mask is empty.
        steps = torch.minimum(torch.arange(self.longest, device=device), lengths[:, None] - 1)
        self._query_positions = starts[:, None] + steps
        self._masks: dict[tuple[int | None, torch.dtype], Tensor] = {}

    def mask(self, window: int | None, dtype: torch.dtype, always: bool = False) -> Tensor | None:
        """[spans, 1, longest, end], minus infinity where a query may not look. None where causality says it all."""
        if not always and self.level and self.longest in (1, self.end) and self.end <= (window or self.end):
            return None
        if (window, dtype) not in self._masks:
            distance = self._query_positions[:, None, :, None] - torch.arange(self.end, device=self.slots.device)
            hidden = distance < 0 if window is None else (distance < 0) | (distance >= window)
            self._masks[window, dtype] = torch.zeros_like(hidden, dtype=dtype).masked_fill_(hidden, -torch.inf)
        return self._masks[window, dtype]


class PackedCall:
    """One forward call's spans, in packed order. With `keep` off, the cache is read but left as it was."""

    def __init__(self, cache: Cache, spans: Sequence[Span], keep: bool = True) -> None:
        self.cache = cache
        self.spans = spans
        self.keep = keep
        self.lone_token = spans[0].start if keep and cache.slots == 1 and spans[0].length == 1 else None
        """Its position, if the pass is one token for a cache of one row."""
        self.caps = True
        """Whether the model's own attention heeds a soft cap, which transformers' SDPA does not."""
        self._groups: dict[torch.device, list[_Group]] = {}

    def groups(self, device: torch.device) -> list[_Group]:
        """Rows that decode one token are kept apart from those that read a prompt."""
        if device not in self._groups:
            groups: list[_Group] = []
            for _, alike in groupby(self.spans, key=lambda span: span.length == 1):
                for spans in _within_bounds(alike, snug=not self.keep and device.type == "cpu"):
                    groups.append(_Group(spans, groups[-1].tokens.stop if groups else 0, device))
            self._groups[device] = groups
        return self._groups[device]

    def extend(self, name: tuple[nn.Module, int], group: _Group, new: Tensor) -> Tensor:
        """The group's cached keys or values together with the `new` ones: [spans, heads, end, head width]."""
        buffer = self.cache.reserve(name, new, group.end)
        tokens = new[0, :, group.tokens].transpose(0, 1).to(buffer.dtype)
        if self.keep:
            buffer[group.token_slots, :, group.positions] = tokens
            return buffer[group.view, :, : group.end]
        copy = buffer[group.slots, :, : group.end]
        copy[group.rows, :, group.positions] = tokens
        return copy

    @contextmanager
    def installed(self, config: Any) -> Iterator[None]:
        """The model with this config attends through this pass, and as before once the block ends."""
        previous = config._attn_implementation
        config._attn_implementation, _thread.current, self.caps = _NAME, self, previous != "sdpa"
        try:
            yield
        finally:
            config._attn_implementation, _thread.current = previous, None


def _within_bounds(spans: Iterable[Span], snug: bool) -> Iterator[list[Span]]:
    """A group pads its spans to the longest, so a long prompt does not take short ones with it.

    `snug` groups have little padding. That pays in a fit on a CPU, where a call costs less than the scores do.
    """
    group: list[Span] = []
    longest = end = needed = 0
    for span in spans:
        longest, end = max(longest, span.length), max(end, span.start + span.length)
        needed += (own := span.length * (span.start + span.length))
        if group and (len(group) + 1) * longest * end > min(_MOST_SCORES, needed + _SPARE_SCORES if snug else math.inf):
            yield group
            group, longest, end, needed = [], span.length, span.start + span.length, own
        group.append(span)
    yield group


# Not a ContextVar: a lookup starts gRPC's threads inside a pass, and they would inherit it and pin the whole cache.
_thread = threading.local()


def _attend(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, _mask: Tensor | None = None, **options: Any
) -> tuple[Tensor, None]:
    """[1, heads, tokens, head width] each -> [1, tokens, heads, head width]."""
    if options.get("position_bias") is not None:
        raise NotImplementedError("packed attention has no position biases")
    current: PackedCall = _thread.current
    heads, scale = query.shape[1], options.get("scaling")
    cap, sinks = options.get("softcap") if current.caps else None, options.get("s_aux")
    fused = cap is None and sinks is None
    window = current.cache.windows[module] = options.get("sliding_window")
    if current.lone_token is not None and fused:
        return _attend_lone(module, current.cache, current.lone_token, window, query, key, value, scale), None
    outputs = []
    for group in current.groups(query.device):
        keys, values = current.extend((module, 0), group, key), current.extend((module, 1), group, value)
        queries = query[0, :, group.tokens].transpose(0, 1).to(keys.dtype)
        mask = group.mask(window, keys.dtype, always=not fused)
        slow_kernel = keys.is_cpu and keys.itemsize == 2 and keys[0].numel() >= _WIDE_CACHE
        if group.longest == 1 and fused and slow_kernel and current.keep:
            buffers = current.cache.buffers[module, 0], current.cache.buffers[module, 1]
            outputs.append(_attend_by_row(group.spans, queries, *buffers, window, scale))
        elif group.longest == 1 and fused:
            # Heads that share a key head pose as its queries, so that the cache is read once and never repeated.
            folded = queries.reshape(group.count, keys.shape[1], -1, queries.shape[-1])
            outputs.append(_attention(folded, keys, values, mask, scale, False).reshape(group.count, heads, -1))
        elif group.level and fused:
            stacked = queries.unflatten(0, (group.count, group.longest)).transpose(1, 2)
            outputs.append(_attention(stacked, keys, values, mask, scale, mask is None).transpose(1, 2).flatten(0, 1))
        else:
            padded = queries.new_zeros(group.count, heads, group.longest, queries.shape[-1])
            padded[group.rows, :, group.columns] = queries
            attend = partial(_attention, causal=False) if fused else partial(_unfused_attention, cap=cap, sinks=sinks)
            outputs.append(attend(padded, keys, values, mask, scale)[group.rows, :, group.columns])
    return (torch.cat(outputs) if len(outputs) > 1 else outputs[0].contiguous())[None], None


def _attend_lone(
    module: nn.Module,
    cache: Cache,
    at: int,
    window: int | None,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    scale: float | None,
) -> Tensor:
    """As `_attend`, in a third of the operations: at batch 1, launching them is what attention costs."""
    first, seen = max(0, at + 1 - (window or at + 1)), []
    for number, new in enumerate((key, value)):
        buffer = cache.reserve((module, number), new, at + 1)
        buffer.narrow(2, at, 1).copy_(new)
        seen.append(buffer.narrow(2, first, at + 1 - first))
    folded = query.reshape(1, key.shape[1], -1, query.shape[-1]).to(seen[0].dtype)
    return _attention(folded, seen[0], seen[1], None, scale, False).reshape(1, 1, query.shape[1], -1)


def _attend_by_row(
    spans: Sequence[Span], queries: Tensor, keys: Tensor, values: Tensor, window: int | None, scale: float | None
) -> Tensor:
    """One query for each span, [spans, heads, head width], on whole cache buffers.

    In 16 bits, a CPU's fused kernel reads the cache at a fraction of its memory's speed, and reads the padding too.
    """
    (_, shared, positions, width), heads = values.shape, queries.shape[1]
    places = (torch.arange(heads) // (heads // shared) * positions)[:, None] + torch.arange(positions)
    scale, outputs = queries.shape[-1] ** -0.5 if scale is None else scale, []
    for (slot, at, _), query in zip(spans, queries.unflatten(1, (shared, -1)).mT, strict=True):
        seen = slice(max(0, at + 1 - (window or at + 1)), at + 1)
        # Lengths are rounded up, since each new shape of a product is compiled.
        scores = (keys[slot, :, : (at // 32 + 1) * 32] @ query)[:, seen].mT.flatten(0, 1)
        weights = (scores.float() * scale).softmax(dim=1).to(values.dtype)
        table = values[slot].view(-1, width)
        outputs.append(embedding_bag(places[:, seen], table, mode="sum", per_sample_weights=weights))
    return torch.stack(outputs)


def _attention(
    queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None, scale: float | None, causal: bool
) -> Tensor:
    if mask is not None and not queries.is_cpu and (times := queries.shape[1] // keys.shape[1]) > 1:
        # With a mask and shared heads, CUDA has only its math kernel, which holds every score.
        keys, values = keys.repeat_interleave(times, dim=1), values.repeat_interleave(times, dim=1)
    options: dict[str, Any] = {"scale": scale, "is_causal": causal, "enable_gqa": queries.shape[1] != keys.shape[1]}
    if queries.requires_grad and queries.is_cpu:  # there, the backward pass is several times slower in bfloat16
        with torch.autocast("cpu", enabled=False):
            widened = queries.float(), keys.float(), values.float(), None if mask is None else mask.float()
            return scaled_dot_product_attention(*widened, **options).to(queries.dtype)
    return scaled_dot_product_attention(queries, keys, values, mask, **options)


def _unfused_attention(
    queries: Tensor,
    keys: Tensor,
    values: Tensor,
    mask: Tensor | None,
    scale: float | None,
    cap: float | None,
    sinks: Tensor | None,
) -> Tensor:
    """With Gemma 2's soft `cap` on scores, or gpt-oss's `sinks` [heads], which take weight and give no value."""
    assert mask is not None
    (spans, heads, _, width), shared, end = queries.shape, keys.shape[1], keys.shape[2]
    outputs, most = [], max(1, _MOST_SCORES // (4 * spans * end))
    for some, hidden in zip(queries.split(most, dim=2), mask.split(most, dim=2), strict=True):
        scores = (some.reshape(spans, shared, -1, width) @ keys.mT).view(spans, heads, -1, end).float()
        scores = scores * (width**-0.5 if scale is None else scale)
        scores = (scores if cap is None else cap * (scores / cap).tanh()) + hidden
        if sinks is not None:
            scores = torch.cat([scores, sinks.to(scores)[:, None, None].expand(*scores.shape[:3], 1)], dim=-1)
        weights = scores.softmax(dim=-1)[..., :end].to(values.dtype).reshape(spans, shared, -1, end)
        outputs.append((weights @ values).view(spans, heads, -1, values.shape[-1]))
    return torch.cat(outputs, dim=2)


AttentionInterface.register(_NAME, _attend)

Pass = PackedCall
"""Its released name."""
