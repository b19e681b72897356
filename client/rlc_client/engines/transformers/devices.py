"""Handing small values to an accelerator without waiting for it, as `torch.tensor(..., device=...)` would."""

from collections.abc import Sequence

import torch
from torch import Tensor


def indices(values: Sequence[int] | Sequence[Sequence[int]], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.long, device="cpu").to(device, non_blocking=True)
