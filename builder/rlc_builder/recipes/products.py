"""Matrix products in bfloat16 for a float32 model, where the hardware has them: twice as fast, and exact enough."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch
from torch import nn

from rlc_client.engines.transformers.anatomy import Anatomy


def fast_products(anatomy: Anatomy) -> AbstractContextManager[object]:
    return fast_products_on(anatomy.device, anatomy.dtype)


def fast_products_on(device: torch.device, dtype: torch.dtype) -> AbstractContextManager[object]:
    wanted = has_bfloat16(device) and dtype == torch.float32
    return torch.autocast(device.type, torch.bfloat16) if wanted else nullcontext()


def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cpu":
        return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())
    return device.type == "cuda" and torch.cuda.is_bf16_supported(False)


class CastWeights:
    """Keeps bfloat16 copies of the frozen `modules`' weights. On a CPU, casting them takes a third of a short call."""

    def __init__(self, anatomy: Anatomy, modules: Iterable[nn.Module | None]) -> None:
        self._anatomy = anatomy
        self._linears = [module for module in modules if type(module) is nn.Linear]
        self._copies: dict[nn.Linear, nn.Parameter] = {}

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Inside the block, the model runs with `fast_products` on the copies."""
        with self._anatomy.evaluating(), fast_products(self._anatomy), ExitStack() as stack:
            for linear in self._linears if torch.is_autocast_enabled("cpu") and self._anatomy.plain_weights else ():
                if linear not in self._copies:
                    self._copies[linear] = nn.Parameter(linear.weight.bfloat16(), requires_grad=False)
                stack.callback(setattr, linear, "weight", linear.weight)
                linear.weight = self._copies[linear]
            yield
