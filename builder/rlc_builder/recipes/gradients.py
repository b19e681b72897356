"""Whether a model's gradients can be trusted.

A kernel with no backward pass, as some for GPTQ and AWQ are, raises nothing: the gradient goes round it by the
residual stream, and the fit is quietly wrong. So each module with weights is asked for its own.
"""

from contextlib import ExitStack
from functools import partial
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn

from rlc_client.engines.transformers.anatomy import Anatomy
from rlc_client.engines.transformers.devices import indices
from rlc_proto.errors import InvalidInput, first_line

_sound: WeakSet[Anatomy] = WeakSet()


def check_gradients(anatomy: Anatomy) -> None:
    if anatomy not in _sound and (fault := gradient_fault(anatomy)):
        raise InvalidInput(
            f"values can't be fitted for {type(anatomy.core).__name__}: {fault}. Build from other weights of this "
            "model, whose bank these can use, or with --recipe paper, which needs no gradients"
        )
    _sound.add(anatomy)


def gradient_fault(anatomy: Anatomy) -> str:
    """The empty string if there is none."""
    blocked: list[str] = []

    def ask(name: str, module: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        given = inputs[0] if inputs else None
        fed = isinstance(given, Tensor) and given.requires_grad and given.numel()
        if fed and isinstance(output, Tensor) and output.is_floating_point() and not _passes(output, inputs[0]):
            blocked.append(f"{name}, a {type(module).__name__}")

    shift = torch.zeros(anatomy.width, device="cpu", requires_grad=True)
    edit = anatomy.editing({0: lambda hidden: hidden + shift.to(hidden.device, hidden.dtype)})
    try:
        with torch.enable_grad(), anatomy.evaluating(), edit, ExitStack() as stack:
            for name, module in anatomy.model.named_modules():
                if [*module.parameters(recurse=False)] or any(each.ndim > 1 for each in module.buffers(recurse=False)):
                    stack.enter_context(module.register_forward_hook(partial(ask, name)))
            logits = anatomy.model(input_ids=indices([[3, 1, 4, 1]], anatomy.device), use_cache=False).logits
            if blocked:
                return f"no gradient passes through {blocked[0]}, which has no backward pass"
            (gradient,) = torch.autograd.grad(logits[0, -1].float().log_softmax(dim=0)[5], shift)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:  # NotImplementedError is one
        return f"its backward pass fails ({first_line(error)})"
    return "" if gradient.isfinite().all() else "its gradients overflow, so load it with --dtype bfloat16 or float32"


def _passes(output: Tensor, given: Tensor) -> bool:
    if not output.requires_grad:
        return False
    pull = torch.ones_like(output)
    return torch.autograd.grad(output, given, pull, retain_graph=True, allow_unused=True)[0] is not None
