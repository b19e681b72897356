"""Large things that a build can make again, such as states and checkpoints, kept on disk until it is published."""

import math
from pathlib import Path

from safetensors.torch import load_file, save_file
from torch import Tensor

from rlc_proto.files import replacing

STATES_BYTES = 40 * 10**9
"""The most that the ranks of a build keep of states, together. Those beyond it are computed again for each epoch."""


class Scratch:
    """One safetensors file a key. Without a folder, they stay in memory.

    `room` is what is left of its `limit`, in bytes. Whoever can do without an item looks at it first.
    """

    def __init__(self, folder: Path | None = None, limit: float = math.inf) -> None:
        self._folder = folder
        self._memory: dict[str, dict[str, Tensor]] = {}
        self.room = limit - (bytes_in(folder) if folder else 0)

    def __contains__(self, key: str) -> bool:
        return (self._folder / key).exists() if self._folder else key in self._memory

    def get(self, key: str) -> dict[str, Tensor]:
        return load_file(self._folder / key) if self._folder else self._memory[key]

    def put(self, key: str, tensors: dict[str, Tensor]) -> None:
        self.room -= sum(tensor.nbytes for tensor in tensors.values())
        if not self._folder:
            self._memory[key] = {name: tensor.detach().clone() for name, tensor in tensors.items()}
            return
        self._folder.mkdir(exist_ok=True)
        with replacing(self._folder / key) as draft:
            save_file({name: tensor.detach().contiguous() for name, tensor in tensors.items()}, draft)

    def discard(self, key: str) -> None:
        if key in self and self._folder:
            self.room += (self._folder / key).stat().st_size
            (self._folder / key).unlink()
        self.room += sum(tensor.nbytes for tensor in self._memory.pop(key, {}).values())


def bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.glob("*"))
