"""The ranks of a build under `torchrun`. Alone, a process is a team of one, and nothing here costs anything."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as distributed
from torch import Tensor

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Team:
    """Every rank must make the same calls in the same order. Ranks exchange tensors and JSON, never pickle."""

    rank: int = 0
    size: int = 1

    def mine(self, items: Sequence[_Item]) -> Sequence[_Item]:
        return items[self.rank :: self.size]

    def map(self, work: Callable[[Sequence[_Item]], Sequence[Any]], items: Sequence[_Item]) -> list[Any]:
        """Each rank does `work` on its share; all get every result, in the items' order. Results must be JSON."""
        results: list[Any] = [None] * len(items)
        for rank, share in enumerate(self.gather(list(work(self.mine(items))))):
            results[rank :: self.size] = share
        return results

    def gather(self, value: Any) -> list[Any]:
        """Each rank's value, by rank."""
        if self.size == 1:
            return [value]
        own = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        lengths = self.sum(torch.tensor([len(own) if rank == self.rank else 0 for rank in range(self.size)]))
        values = []
        for rank, length in enumerate(lengths.tolist()):
            data = own if rank == self.rank else torch.empty(length, dtype=torch.uint8)
            distributed.broadcast(data, rank)
            values.append(json.loads(data.numpy().tobytes()))
        return values

    def sum(self, tensor: Tensor) -> Tensor:
        """Over all ranks, in place. The tensor is on the CPU."""
        if self.size > 1:
            distributed.all_reduce(tensor)
        return tensor


@contextmanager
def joining() -> Iterator[Team]:
    """The team that the environment describes."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Team()
        return
    if device := own_device():  # or what names no device, such as the neighbour search, would be on the first
        torch.accelerator.set_device_index(torch.device(device))
    # One rank's share may take hours longer than another's.
    distributed.init_process_group("gloo", timeout=timedelta(days=2))
    try:
        yield Team(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()


def own_device() -> str | None:
    """This rank's accelerator, if ranks are to have one each."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if "LOCAL_RANK" not in os.environ or accelerator is None:
        return None
    return f"{accelerator.type}:{int(os.environ['LOCAL_RANK']) % torch.accelerator.device_count()}"
