"""The paper's uncertainty of a step: how far the predictions of earlier blocks are from the final one."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from rlc_client.engines.transformers.anatomy import Anatomy

READ_OFF = (-4, -8, -12)
MAX_POSITIONS = 32
TEMPERATURE = 1.0


def uncertainty_layers(num_layers: int) -> list[int]:
    """The blocks that are read off, and last the final one. Block 0 stands in for any that a model lacks."""
    return [*sorted({max(0, num_layers + offset) for offset in READ_OFF}), num_layers - 1]


def positions(start: int, end: int) -> range:
    """The last context token and the step's tokens [start, end), strided down to MAX_POSITIONS at most."""
    return range(start - 1, end, math.ceil((end - start + 1) / MAX_POSITIONS))


def jensen_shannon(p: Tensor, q: Tensor) -> Tensor:
    """Distributions [..., vocabulary] -> their divergence [...], in nats."""
    return _entropy((p + q) / 2) - (_entropy(p) + _entropy(q)) / 2


def uncertainty(anatomy: Anatomy, states: Mapping[int, Tensor], start: int, end: int) -> float:
    """Of the step at [start, end), from the `states` [tokens, width] of the `uncertainty_layers`."""
    layers, at = uncertainty_layers(anatomy.num_layers), list(positions(start, end))
    logits = anatomy.read_out(torch.cat([states[layer][at] for layer in layers])).unflatten(0, (len(layers), -1))
    return float(jensen_shannon((logits[:-1] / TEMPERATURE).softmax(dim=-1), logits[-1].softmax(dim=-1)).mean())


def _entropy(p: Tensor) -> Tensor:
    return -(p * p.clamp_min(torch.finfo(p.dtype).tiny).log()).sum(dim=-1)
