"""How likely a lesson is under given corrections.

Where rows can be packed, only the blocks above the layer run. Any other model runs its own pass for each step.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import accumulate, compress, pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.checkpoint import checkpoint

from rlc_builder.lessons import Reader, Reading
from rlc_builder.recipes.gradients import check_gradients
from rlc_builder.recipes.products import CastWeights
from rlc_builder.recipes.products import fast_products as fast_products
from rlc_client.engines.transformers.anatomy import Edit
from rlc_client.engines.transformers.attention import Span
from rlc_client.engines.transformers.devices import free_bytes
from rlc_client.engines.transformers.runners import PackedRunner
from rlc_client.engines.transformers.terms import Term

_CACHE_BYTES = 4 << 30
_Addition = Term | Callable[[Tensor, Tensor, Tensor], Tensor]
_Score = Callable[[Tensor, Tensor], Tensor]


class _Stretch(NamedTuple):
    """Positions `first` to `end` of reading `slot`, under one correction. From `start` on, they predict the answer."""

    slot: int
    first: int
    start: int
    end: int

    @property
    def span(self) -> Span:
        return Span(self.slot, self.first, self.end - self.first)


class Likelihood:
    """A lesson is scored as a host would write it.

    That is step by step, each on a clean context; or, if keys are an encoder's, with the whole turn corrected at once.
    """

    def __init__(self, reader: Reader, layer: int) -> None:
        anatomy = reader.shop.decoder.anatomy
        check_gradients(anatomy)
        self._reader = reader
        self._anatomy = anatomy
        self.layer = layer
        # The clean keys and values of a preamble, and of a lesson after it, are kept for as many as fit.
        self._contexts: dict[Hashable, dict[tuple[nn.Module, int], Tensor]] = {}
        self._room = min(_CACHE_BYTES, free_bytes(anatomy.device) // 4)
        used = anatomy.core.get_output_embeddings(), *anatomy.blocks[layer + 1 :].modules()
        self._products = CastWeights(anatomy, used)

    def losses(self, readings: Sequence[Reading], additions: Tensor) -> Tensor:
        """Negative log-likelihoods [steps], differentiable in each step's [process; result], [steps, 2 width]."""
        losses = self._losses(readings, additions, {0: lambda _states, values, _roles: values}, (1, 1))
        lengths = torch.tensor([each.end - each.start for each in self._stretches(readings)])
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

    def fitting_loss(self, readings: Sequence[Reading], values: Tensor, terms: Mapping[int, Term]) -> Tensor:
        """`skill_loss` and, on anchored lessons, the cross-entropy against the plain model's own predictions.

        But for a constant, that is their KL divergence: a penalty for leaving them where they were right.
        """
        if not any(reading.lesson.anchored for reading in readings):
            return self.skill_loss(readings, values, terms)
        stretches = self._stretches(readings)
        additions = values[[each.slot for each in stretches]]
        with torch.no_grad():
            plain = self._losses(readings, additions, terms, (0, 0), lambda logits, _: logits.float().softmax(dim=1))
            wanted = plain.split([each.end - each.start for each in stretches])
            for (slot, _, start, end), chances in zip(stretches, wanted, strict=True):
                chances *= readings[slot].lesson.anchored
                chances[range(end - start), readings[slot].ids[start + 1 : end + 1]] += 1
        return self._losses(readings, additions, terms, (1, 1), targets=wanted).sum()

    def token_losses(
        self, readings: Sequence[Reading], values: Tensor, terms: Mapping[int, Term], strengths: tuple[float, float]
    ) -> tuple[Tensor, ...]:
        """Those that `skill_loss` adds up: for each reading, one for each token of its answer."""
        losses = self._losses(readings, values[[each.slot for each in self._stretches(readings)]], terms, strengths)
        return tuple(losses.split([len(reading.ids) - reading.steps[0][0] for reading in readings]))

    def _stretches(self, readings: Sequence[Reading]) -> list[_Stretch]:
        if self._reader.shop.encoder:
            return [_Stretch(n, r.question[0], r.steps[0][0] - 1, len(r.ids) - 1) for n, r in enumerate(readings)]
        return [_Stretch(n, start - 1, start - 1, end - 1) for n, r in enumerate(readings) for start, end in r.steps]

    def _losses(
        self,
        readings: Sequence[Reading],
        additions: Tensor,
        terms: Mapping[int, _Addition],
        strengths: tuple[float, float],
        score: _Score | None = None,
        targets: Sequence[Tensor] = (),
    ) -> Tensor:
        """A `score` for each answer token, by default its loss. Each stretch's `targets` may be weights of tokens."""
        device, stretches, score = self._anatomy.device, self._stretches(readings), score or _token_losses
        targets = targets or [torch.tensor(readings[n].ids[start + 1 : end + 1]) for n, _, start, end in stretches]
        places = [(n, at > each.start) for n, each in enumerate(stretches) for at in range(each.first, each.end)]
        owner, roles = torch.tensor(places, device=device).T
        values = additions.to(device).unflatten(1, (2, -1))[owner, roles]
        tokens = values, roles, torch.tensor(strengths, device=device)[roles, None]

        def correct(term: _Addition, own: slice, hidden: Tensor) -> Tensor:
            its_values, its_roles, strength = (tensor[own].to(hidden.device) for tensor in tokens)
            with torch.autocast(hidden.device.type, enabled=False):
                added = term(hidden, its_values, its_roles)
                return hidden + (added if strengths == (1, 1) else strength * added).to(hidden.dtype)

        def edits(own: slice) -> dict[int, Edit]:
            """For these of the stretches' tokens."""
            return {self.layer + block: partial(correct, term, own) for block, term in terms.items()}

        if self._reader.shop.decoder.packs and all(len(each.ids) <= self._anatomy.long_beyond for each in readings):
            return score(self._packed_logits(readings, stretches, edits(slice(None))), torch.cat([*targets]))
        parts, bounds = [], pairwise(accumulate((each.span.length for each in stretches), initial=0))
        for (slot, first, _, end), own, wanted in zip(stretches, bounds, targets, strict=True):
            stretch = partial(self._own_losses, readings[slot].ids[:end], first, edits(slice(*own)), score)
            # Computed again for the backward pass, so that memory holds one stretch's context and not all.
            parts.append(checkpoint(stretch, wanted, use_reentrant=False))
        return torch.cat(parts)

    def _packed_logits(
        self, readings: Sequence[Reading], stretches: Sequence[_Stretch], edits: dict[int, Edit]
    ) -> Tensor:
        states = [each.to(self._anatomy.device) for each in self._reader.all_states(readings, self.layer)]
        ids = [token for slot, first, _, end in stretches for token in readings[slot].ids[first:end]]
        predicting = (at >= start for _, first, start, end in stretches for at in range(first, end))
        wanted = list(compress(range(len(ids)), predicting))
        corrected = edits.pop(self.layer)(torch.cat([states[slot][first:end] for slot, first, _, end in stretches]))
        with self._fast_products():
            runner = self._runner(readings, states, {each.slot: each.first for each in stretches})
            with self._anatomy.editing(edits):
                return runner.predict([each.span for each in stretches], ids, self.layer, corrected, wanted)

    def _fast_products(self) -> AbstractContextManager[None]:
        return self._products.in_use()

    def _own_losses(self, ids: list[int], first: int, edits: dict[int, Edit], score: _Score, targets: Tensor) -> Tensor:
        """Of the `targets` that the last of `ids` predict. The tokens from `first` on go through the `edits`."""
        anatomy = self._anatomy

        def edit_end(edit: Edit, hidden: Tensor) -> Tensor:
            return torch.cat([hidden[:first], edit(hidden[first:])])

        with anatomy.evaluating(), anatomy.editing({block: partial(edit_end, each) for block, each in edits.items()}):
            logits = anatomy.model(input_ids=torch.tensor([ids], device=anatomy.device), use_cache=False).logits
        return score(logits[0, -len(targets) :], targets)

    @torch.no_grad()
    def _runner(
        self, readings: Sequence[Reading], states: Sequence[Tensor], clean_until: dict[int, int]
    ) -> PackedRunner:
        """A runner whose slot i holds the clean cache of reading i, up to where its last stretch begins."""
        runner = PackedRunner(self._anatomy, len(readings))
        longest = max(len(reading.ids) for reading in readings)
        preambles = [(r.preamble, Span(slot, 0, r.question[0])) for slot, r in enumerate(readings) if r.preamble]
        rests = [(r, Span(slot, r.question[0], clean_until[slot] - r.question[0])) for slot, r in enumerate(readings)]
        for stretches in (preambles, rests):
            new = [(key, span) for key, span in stretches if key not in self._contexts and span.length]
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


def _token_losses(logits: Tensor, targets: Tensor) -> Tensor:
    rows = 32 if logits.is_cpu else len(logits)  # few enough to stay in a processor's cache
    parts = zip(logits.split(rows), targets.to(logits.device).split(rows), strict=True)
    return torch.cat([cross_entropy(some.float(), wanted, reduction="none") for some, wanted in parts]).cpu()
