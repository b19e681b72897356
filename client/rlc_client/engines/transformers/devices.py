"""Tensors as the method's arrays. Small values go to an accelerator without waiting for it."""

from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from rlc_client.method.arrays import Arrays
from rlc_proto.vectors import Floats


def indices(values: Sequence[int] | Sequence[Sequence[int]], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.long, device="cpu").to(device, non_blocking=True)


class Tensors(Arrays):
    def place(self, values: NDArray[Any], like: Tensor) -> Tensor:
        return torch.from_numpy(values).to(like.device, non_blocking=True)

    def near(self, array: Tensor, like: Tensor) -> Tensor:
        return array.to(like.device)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts))

    def take(self, hidden: Tensor, rows: Tensor) -> Tensor:
        return hidden[rows].float()

    def add(self, hidden: Tensor, rows: Tensor, added: Tensor) -> Tensor:
        return hidden.index_add(0, rows, added.to(hidden.dtype))

    def means(self, groups: Sequence[Sequence[Tensor]]) -> Floats:
        return torch.stack([torch.stack(list(group)).mean(dim=0) for group in groups]).cpu().numpy()
