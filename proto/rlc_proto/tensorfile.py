"""Small safetensors files that are held whole, and say in their metadata what they are."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from safetensors import SafetensorError

from rlc_proto.errors import InvalidInput, first_line

_VERSION = "1"
_T = TypeVar("_T")


def encode(kind: str, tensors: Mapping[str, NDArray[Any]], header: str) -> bytes:
    contiguous = {name: np.ascontiguousarray(tensor) for name, tensor in tensors.items()}
    return safetensors.numpy.save(contiguous, {"format": kind, "format_version": _VERSION, "header": header})


def load(data: bytes, what: str) -> dict[str, NDArray[Any]]:
    try:
        return safetensors.numpy.load(data)
    except (SafetensorError, KeyError, ValueError) as error:  # the last two, for types that numpy lacks
        raise InvalidInput(f"it is cut off or is not {what} file ({first_line(error)})") from None


def named(tensors: Mapping[str, NDArray[Any]], names: tuple[str, ...]) -> list[NDArray[Any]]:
    """The tensors of these names, all finite."""
    for name in names:
        if name not in tensors:
            raise InvalidInput(f"it lacks the tensor {name!r}")
        if not np.isfinite(tensors[name]).all():
            raise InvalidInput(f"its tensor {name!r} holds NaN or infinity")
    return [tensors[name] for name in names]


def decode(kind: str, data: bytes, names: tuple[str, ...]) -> tuple[list[NDArray[Any]], str]:
    """The tensors of these names, all finite, and the header."""
    tensors, header = decode_all(kind, data)
    return named(tensors, names), header


def decode_all(kind: str, data: bytes) -> tuple[dict[str, NDArray[Any]], str]:
    tensors = load(data, f"an {kind}")
    metadata = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")]).get("__metadata__") or {}
    if (found := metadata.get("format")) != kind:
        raise InvalidInput(f"it is not an {kind} file: its format is {found!r:.60}")
    if (version := metadata.get("format_version")) != _VERSION:
        raise InvalidInput(
            f"it has format_version {version!r:.20}, and this release reads {_VERSION}; upgrade rlc-bank"
        )
    return tensors, metadata.get("header", "")


def read(path: str | Path, parse: Callable[[bytes], _T]) -> _T:
    """Every error names the file."""
    try:
        return parse(Path(path).read_bytes())
    except OSError as error:
        raise InvalidInput(f"can't read {path}: {error.strerror}") from None
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None
