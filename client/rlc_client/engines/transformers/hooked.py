"""Corrections inside transformers' own decoding loops, such as beam search.

That works for a bank with an encoder alone: its correction is fixed before the model runs, and stays in the cache.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

from rlc_client.engines.transformers.anatomy import Anatomy
from rlc_client.engines.transformers.devices import Tensors
from rlc_client.method.corrections import CallEdits, Stretch, Track


@contextmanager
def correcting(anatomy: Anatomy, tracks: Sequence[Track | None], lengths: Sequence[int]) -> Iterator[None]:
    """For one call of `generate` on prompts of these `lengths`, padded on the left. Each may have several beams."""
    current, fed = CallEdits([], anatomy.num_layers, Tensors()), 0

    def plan(_model: nn.Module, arguments: tuple[Any, ...], given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        nonlocal current, fed
        rows, tokens = (arguments[0] if arguments else given["input_ids"]).shape
        owners = [row * len(tracks) // rows for row in range(rows)]
        if isinstance(positions := given.get("position_ids"), Tensor):
            ends = (positions[..., -1].flatten()[-rows:] + 1).expand(rows).tolist()
        else:  # a recurrent model reads each token once
            fed = fed + tokens if given.get("use_cache", True) else tokens
            ends = [fed - max(lengths) + lengths[owner] for owner in owners]
        stretches = [Stretch(tracks[owner], end - tokens, tokens) for owner, end in zip(owners, ends, strict=True)]
        current = CallEdits(stretches, anatomy.num_layers, Tensors())
        if anatomy.trims and (kept := given.get("logits_to_keep")):  # or its last blocks would not see every token
            given["logits_to_keep"] = list(range(tokens))[-kept:]
        return arguments, given

    def edit(block: int, hidden: Tensor) -> Tensor:
        return current.edit(block, hidden) if block in current.blocks else hidden

    edits = anatomy.editing({block: partial(edit, block) for block in range(anatomy.num_layers)})
    with anatomy.evaluating(), anatomy.core.register_forward_pre_hook(plan, with_kwargs=True), edits:
        yield
