"""How likely a lesson's steps are under given corrections.

Where rows can be packed, only the blocks above the layer run. Any other model runs its own pass for each step.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.checkpoint import checkpoint

from rlc_builder.lessons import Reader, Reading
from rlc_builder.recipes.gradients import check_gradients
from rlc_client.engines.transformers.anatomy import Anatomy, Edit
from rlc_client.engines.transformers.attention import Span
from rlc_client.engines.transformers.devices import free_bytes
from rlc_client.engines.transformers.runners import PackedRunner
from rlc_client.engines.transformers.terms import Term

_CACHE_BYTES = 4 << 30
_Addition = Term | Callable[[Tensor, Tensor, Tensor], Tensor]


class Likelihood:
    """Each step is scored as a host would write it: on a clean context, with process and result added."""

    def __init__(self, reader: Reader, layer: int) -> None:
        anatomy = reader.shop.decoder.anatomy
        check_gradients(anatomy)
        self._reader = reader
        self._anatomy = anatomy
        self.layer = layer
        # The clean keys and values of a preamble, and of a lesson after it, are kept for as many as fit.
        self._contexts: dict[Hashable, dict[tuple[nn.Module, int], Tensor]] = {}
        self._room = min(_CACHE_BYTES, free_bytes(anatomy.device) // 4)
        self._casts: dict[nn.Linear, nn.Parameter] = {}

    def losses(self, readings: Sequence[Reading], additions: Tensor) -> Tensor:
        """Negative log-likelihoods [steps], differentiable in each step's [process; result], [steps, 2 width]."""
        losses = self._losses(readings, additions, {0: lambda _states, values, _roles: values}, (1, 1))
        lengths = torch.tensor([end - start for reading in readings for start, end in reading.steps])
        return torch.zeros(len(lengths)).index_add(0, torch.repeat_interleave(lengths), losses)

    def skill_loss(
        self,
        readings: Sequence[Reading],
        values: Tensor,
        terms: Mapping[int, Term],
        strengths: tuple[float, float] = (1, 1),
    ) -> Tensor:
        """Summed, under each lesson's `values` [readings, 2 width] and the `terms` of blocks counted from the layer."""
        return torch.cat(self.token_losses(readings, values, terms, strengths)).sum()

    def token_losses(
        self, readings: Sequence[Reading], values: Tensor, terms: Mapping[int, Term], strengths: tuple[float, float]
    ) -> tuple[Tensor, ...]:
        """Those that `skill_loss` adds up: for each reading, one for each token of its answer."""
        steps = torch.tensor([len(reading.steps) for reading in readings])
        losses = self._losses(readings, values.repeat_interleave(steps, dim=0), terms, strengths)
        return tuple(losses.split([len(reading.ids) - reading.steps[0][0] for reading in readings]))

    def _losses(
        self,
        readings: Sequence[Reading],
        additions: Tensor,
        terms: Mapping[int, _Addition],
        strengths: tuple[float, float],
    ) -> Tensor:
        device = self._anatomy.device
        steps = [(slot, start, end) for slot, reading in enumerate(readings) for start, end in reading.steps]
        spans = [Span(slot, start - 1, end - start) for slot, start, end in steps]
        targets = torch.tensor([token for slot, start, end in steps for token in readings[slot].ids[start:end]])
        owner = torch.tensor([step for step, span in enumerate(spans) for _ in range(span.length)], device=device)
        first = torch.tensor([at == 0 for span in spans for at in range(span.length)], device=device)

        process, result = additions.to(device)[owner].chunk(2, dim=1)
        values, roles = torch.where(first[:, None], process, result), (~first).long()
        tokens = values, roles, torch.tensor(strengths, device=device)[roles, None]

        def correct(term: _Addition, own: slice, hidden: Tensor) -> Tensor:
            its_values, its_roles, strength = (tensor[own].to(hidden.device) for tensor in tokens)
            with torch.autocast(hidden.device.type, enabled=False):
                return hidden + (strength * term(hidden, its_values, its_roles)).to(hidden.dtype)

        def edits(own: slice) -> dict[int, Edit]:
            """For these of the steps' tokens."""
            return {self.layer + block: partial(correct, term, own) for block, term in terms.items()}

        if self._reader.shop.decoder.packs and all(len(each.ids) <= self._anatomy.long_beyond for each in readings):
            return _token_losses(self._packed_logits(readings, spans, edits(slice(None))), targets)
        parts, ends = [], accumulate(span.length for span in spans)
        for (slot, start, length), end in zip(spans, ends, strict=True):
            own = slice(end - length, end)
            step = partial(self._own_losses, readings[slot].ids[: start + length], edits(own))
            # Computed again for the backward pass, so that memory holds one step's context and not all.
            parts.append(checkpoint(step, targets[own], use_reentrant=False))
        return torch.cat(parts)

    def _packed_logits(self, readings: Sequence[Reading], spans: Sequence[Span], edits: dict[int, Edit]) -> Tensor:
        states = [each.to(self._anatomy.device) for each in self._reader.all_states(readings, self.layer)]
        ids = [token for slot, start, length in spans for token in readings[slot].ids[start : start + length]]
        clean = torch.cat([states[slot][start : start + length] for slot, start, length in spans])
        corrected = edits.pop(self.layer)(clean)
        with self._fast_products():
            runner = self._runner(readings, states)
            with self._anatomy.editing(edits):
                return runner.predict(spans, ids, self.layer, corrected)

    def _own_losses(self, ids: list[int], edits: dict[int, Edit], targets: Tensor) -> Tensor:
        """Of the step that ends `ids`, whose tokens alone go through the `edits`."""
        anatomy, start = self._anatomy, len(ids) - len(targets)

        def edit_step(edit: Edit, hidden: Tensor) -> Tensor:
            return torch.cat([hidden[:start], edit(hidden[start:])])

        with anatomy.evaluating(), anatomy.editing({block: partial(edit_step, each) for block, each in edits.items()}):
            logits = anatomy.model(input_ids=torch.tensor([ids], device=anatomy.device), use_cache=False).logits
        return _token_losses(logits[0, start:], targets)

    @torch.no_grad()
    def _runner(self, readings: Sequence[Reading], states: Sequence[Tensor]) -> PackedRunner:
        """A runner whose slot i holds the clean cache of reading i."""
        runner = PackedRunner(self._anatomy, len(readings))
        longest = max(len(reading.ids) for reading in readings)
        preambles = [(r.preamble, Span(slot, 0, r.question[0])) for slot, r in enumerate(readings) if r.preamble]
        # No step looks at the clean version of the last one.
        rests = [(r, Span(slot, r.question[0], r.steps[-1][0] - r.question[0])) for slot, r in enumerate(readings)]
        for stretches in (preambles, rests):
            new = [(key, span) for key, span in stretches if key not in self._contexts]
            for key, (slot, start, length) in stretches:
                for name, kept in self._contexts.get(key, {}).items():
                    runner.cache.reserve(name, kept, longest)[slot, :, start : start + length] = kept
            if spans := [span for _, span in new]:
                ids = [token for slot, start, length in spans for token in readings[slot].ids[start : start + length]]
                clean = torch.cat([states[slot][start : start + length] for slot, start, length in spans])
                runner.rewrite(spans, ids, self.layer, clean)
            for key, (slot, start, length) in new:
                if self._room > 0:
                    buffers = runner.cache.buffers.items()
                    self._contexts[key] = {name: b[slot, :, start : start + length].clone() for name, b in buffers}
                    self._room -= sum(kept.nbytes for kept in self._contexts[key].values())
        return runner

    @contextmanager
    def _fast_products(self) -> Iterator[None]:
        """On a CPU, a call is short enough for casting the weights to take a third of it, so their casts are kept."""
        anatomy = self._anatomy
        with anatomy.evaluating(), fast_products(anatomy), ExitStack() as stack:
            if torch.is_autocast_enabled("cpu") and anatomy.plain_weights:
                used = anatomy.core.get_output_embeddings(), *anatomy.blocks[self.layer + 1 :].modules()
                for linear in (module for module in used if type(module) is nn.Linear):
                    if linear not in self._casts:
                        self._casts[linear] = nn.Parameter(linear.weight.bfloat16(), requires_grad=False)
                    stack.callback(setattr, linear, "weight", linear.weight)
                    linear.weight = self._casts[linear]
            yield


def _token_losses(logits: Tensor, targets: Tensor) -> Tensor:
    return cross_entropy(logits.float(), targets.to(logits.device), reduction="none").cpu()


def fast_products(anatomy: Anatomy) -> AbstractContextManager[object]:
    """bfloat16 products for a float32 model, where the hardware has them: twice as fast, and exact enough."""
    kind = anatomy.device.type
    native = (
        getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
        if kind == "cpu"
        else kind == "cuda" and torch.cuda.is_bf16_supported(False)
    )
    return torch.autocast(kind, torch.bfloat16) if native and anatomy.dtype == torch.float32 else nullcontext()
