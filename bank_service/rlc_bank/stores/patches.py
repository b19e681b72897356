"""The few points that a version adds to its base, as one file in the data folder.

A shard has some fifty files and takes a process to write, which is too much for one taught entry.
"""

import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from rlc_bank.stores.points import DIRECTION, FIRST_PIECE, VECTORS, PointBlock
from rlc_proto.errors import DamagedBank
from rlc_proto.vectors import Floats

PATCH_BYTES = 16 << 20
"""More than this goes into a shard."""


def write(path: Path, blocks: Iterable[PointBlock]) -> None:
    """Durably, and in place of any file that is there. Entries come first, so that a point's row is its vectors'."""
    ordered = sorted(blocks, key=lambda block: block.ids[0])
    payloads = [json.dumps(payload).encode() for block in ordered for payload in block.payloads]
    tensors: dict[str, Any] = {
        "ids": np.array([number for block in ordered for number in block.ids], np.int64),
        "offsets": np.cumsum([0, *map(len, payloads)]),
        "payloads": np.frombuffer(b"".join(payloads), np.uint8),
    }
    if entries := [block for block in ordered if block.vectors]:
        tensors |= {name: np.concatenate([block.vectors[name] for block in entries]) for name in VECTORS}
    draft = path.with_suffix(".partial")
    with draft.open("wb") as file:
        file.write(save(tensors))
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync(path.parent)


def sync(folder: Path) -> None:
    """Makes a renaming in this folder durable."""
    if sys.platform != "win32":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def ids(path: Path) -> list[int]:
    with _open(path) as file:
        found: list[int] = file.get_tensor("ids").tolist()
    return found


def read(path: Path, wanted: Sequence[int], vectors: Sequence[str]) -> dict[int, Any]:
    """Those of these points that it has, as records with `vector` and `payload`."""
    with _open(path) as file:
        numbers, offsets = file.get_tensor("ids"), file.get_tensor("offsets").tolist()
        return {
            int(numbers[row]): SimpleNamespace(
                vector={name: file.get_slice(name)[row : row + 1][0] for name in vectors},
                payload=json.loads(file.get_slice("payloads")[offsets[row] : offsets[row + 1]].tobytes()),
            )
            for row in np.flatnonzero(np.isin(numbers, wanted)).tolist()
        }


def search(path: Path, directions: Floats, limit: int) -> list[list[int]]:
    with _open(path) as file:
        numbers = file.get_tensor("ids")
        if not (numbers < FIRST_PIECE).any():
            return [[] for _ in directions]
        scores = directions @ file.get_tensor(DIRECTION).T
    ranked: list[list[int]] = numbers[np.argsort(-scores, kind="stable")[:, :limit]].tolist()
    return ranked


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    try:
        with safe_open(path, "numpy") as file:
            yield file
    except (FileNotFoundError, SafetensorError, ValueError):
        raise DamagedBank(f"the file {path.name} of this version is gone from the data folder, or damaged") from None
