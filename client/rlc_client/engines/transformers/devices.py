"""Tensors as the method's arrays. Small values go to an accelerator without waiting for it."""

import ctypes
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch
from numpy.typing import NDArray
from torch import Tensor

from rlc_client.method.arrays import Arrays
from rlc_proto.vectors import Floats


def indices(values: Sequence[int] | Sequence[Sequence[int]], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.long, device="cpu").to(device, non_blocking=True)


def free_bytes(device: torch.device) -> int:
    """What could still be allocated there. A device that can't tell is taken to share the main memory."""
    backend = getattr(torch, device.type, None)
    if backend and hasattr(backend, "mem_get_info"):
        return int(backend.mem_get_info(device)[0] + backend.memory_reserved(device) - backend.memory_allocated(device))
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # a container's own limit, unless it is "max"
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return max(0, int(free))


def trim_heap() -> None:
    """glibc keeps freed tensors of a few megabytes between small live ones, by the gigabyte, until it is told."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class Tensors(Arrays):
    def place(self, values: NDArray[Any], like: Tensor) -> Tensor:
        return torch.from_numpy(values).to(like.device, non_blocking=True)

    def near(self, array: Tensor, like: Tensor) -> Tensor:
        return array.to(like.device)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts))

    def take(self, hidden: Tensor, rows: Tensor | slice) -> Tensor:
        return hidden[rows].float()

    def add(self, hidden: Tensor, rows: Tensor | slice, added: Tensor) -> Tensor:
        if not isinstance(rows, slice):
            return hidden.index_add(0, rows, added.to(hidden.dtype).expand(len(rows), -1))
        if rows.stop - rows.start == hidden.shape[0]:
            return hidden + added.to(hidden.dtype)
        return hidden.slice_scatter(hidden[rows] + added.to(hidden.dtype), 0, rows.start, rows.stop)

    def means(self, groups: Sequence[Sequence[Tensor]]) -> Floats:
        return torch.stack([torch.stack(list(group)).mean(dim=0) for group in groups]).cpu().numpy()
