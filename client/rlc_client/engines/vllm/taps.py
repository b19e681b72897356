"""An opaque operation after each block of a vLLM model, through which a pass reads and corrects its output.

It is in place before the model is compiled, so a compiled graph calls it too, whatever bank comes later.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from vllm.utils.torch_utils import direct_register_custom_op

from rlc_client.engines.transformers.devices import Tensors
from rlc_client.method.corrections import CallEdits
from rlc_proto.errors import InvalidInput

OPERATION = "vllm::rlc_tap"


class Outputs(Tensors):
    """Most of vLLM's blocks leave their last addition to the next one, and return its two parts."""

    def __init__(self) -> None:
        self.in_parts = True
        """If not, a second tensor that a block returns is not part of the state."""
        self.residual: Tensor | None = None
        self.paired = True
        """Whether blocks return two tensors."""

    def take(self, hidden: Tensor, rows: Tensor | slice) -> Tensor:
        states = hidden[rows].float()
        return states + self.residual[rows] if self.in_parts and self.residual is not None else states

    def add(self, hidden: Tensor, rows: Tensor | slice, added: Tensor) -> Tensor:
        if not isinstance(rows, slice):
            return hidden.index_add_(0, rows, added.to(hidden.dtype).expand(len(rows), -1))
        hidden[rows].add_(added.to(hidden.dtype))
        return hidden


_running: list[tuple[CallEdits, Outputs]] = []
"""A worker runs one forward call at a time."""


def _tap(hidden: Tensor, residual: Tensor | None, block: int) -> None:
    if _running and block in _running[0][0].blocks:
        current, outputs = _running[0]
        outputs.residual = None if residual is None else residual.view(-1, residual.shape[-1])
        current.edit(block, hidden.view(-1, hidden.shape[-1]))
        outputs.residual, outputs.paired = None, residual is not None


direct_register_custom_op("rlc_tap", _tap, ["hidden"], lambda *_: None, tags=(torch.Tag.cudagraph_unsafe,))


def split_output(output: Any) -> tuple[Tensor, Tensor | None]:
    """A block's output, as its hidden state and its residual, if it has one."""
    return (output, None) if isinstance(output, Tensor) else (output[0], output[1])


def blocks_of(model: nn.Module, depth: int) -> list[nn.Module]:
    text: Any = model.get_language_model() if hasattr(model, "get_language_model") else model  # type: ignore[operator]
    lists = (module for module in text.modules() if isinstance(module, nn.ModuleList) and len(module) == depth)
    if (blocks := next(lists, None)) is None:
        raise InvalidInput(f"found no list of {depth} blocks in {type(model).__name__}")
    return list(blocks)


def _hook(block: int, _module: nn.Module, _inputs: Any, output: Any) -> None:
    hidden, residual = split_output(output)
    (torch.ops.vllm.rlc_tap if torch.compiler.is_compiling() else _tap)(hidden, residual, block)


class Taps:
    def __init__(self, model: nn.Module, depth: int) -> None:
        self.blocks, self.outputs = blocks_of(model, depth), Outputs()
        for number, block in enumerate(self.blocks):
            block.register_forward_hook(partial(_hook, number))

    @contextmanager
    def editing(self, current: CallEdits) -> Iterator[None]:
        _running[:] = [(current, self.outputs)]
        try:
            yield
        finally:
            _running.clear()
        current.check()

    @contextmanager
    def resuming(self, layer: int, states: Tensor) -> Iterator[None]:
        """The blocks up to `layer` do nothing but put out `states` [tokens, width]. Only for an uncompiled call."""
        output = (states, torch.zeros_like(states)) if self.outputs.paired else states
        for block in self.blocks[: layer + 1]:
            vars(block)["forward"] = lambda *_, **__: output
        try:
            yield
        finally:
            for block in self.blocks[: layer + 1]:
                del vars(block)["forward"]
