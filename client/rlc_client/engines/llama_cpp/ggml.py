"""The parts of ggml's C API that llama-cpp-python does not bind: the nodes of a running graph."""

import ctypes
from collections.abc import Callable
from ctypes import c_bool, c_char, c_char_p, c_int, c_int64, c_size_t, c_void_p
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np
from llama_cpp import llama_cpp
from llama_cpp._ctypes_extensions import load_shared_library
from numpy.typing import NDArray

from rlc_proto.errors import RlcError
from rlc_proto.vectors import Floats

COMPUTE = 16
"""The flag without which a node is passed over."""

_library = load_shared_library("ggml-base", llama_cpp._base_path)


def _function(name: str, result: Any, *arguments: Any) -> Any:
    """It keeps the GIL: some are called a thousand times a token, and do next to nothing."""
    return ctypes.PYFUNCTYPE(result, *arguments)((name, _library))


name_of = _function("ggml_get_name", c_char_p, c_void_p)
_data_of = _function("ggml_get_data", c_void_p, c_void_p)
_bytes_of = _function("ggml_nbytes", c_size_t, c_void_p)
_elements_of = _function("ggml_nelements", c_int64, c_void_p)
_is_contiguous = _function("ggml_is_contiguous", c_bool, c_void_p)
_is_host = _function("ggml_backend_buffer_is_host", c_bool, c_void_p)
_operation_name = _function("ggml_op_name", c_char_p, c_int)
_get = _function("ggml_backend_tensor_get", None, c_void_p, c_void_p, c_size_t, c_size_t)
_set = _function("ggml_backend_tensor_set", None, c_void_p, c_void_p, c_size_t, c_size_t)

SET_ROWS = next(number for number in count() if _operation_name(number) == b"SET_ROWS")


class Node(ctypes.Structure):
    """`struct ggml_tensor`, as far as its name."""

    _fields_ = (
        ("type", c_int),
        ("buffer", c_void_p),
        ("ne", c_int64 * 4),
        ("nb", c_size_t * 4),
        ("op", c_int),
        ("op_params", c_int * 16),
        ("flags", c_int),
        ("src", c_size_t * 10),
        ("view_src", c_void_p),
        ("view_offs", c_size_t),
        ("data", c_void_p),
        ("name", c_char * 64),
    )


def laid_out_as_expected(node: int) -> bool:
    fields = Node.from_address(node)
    return bool(fields.name == name_of(node) and fields.data == _data_of(node))


def read(node: int, width: int) -> Floats:
    """[tokens, width], from any device."""
    values = np.empty((_tokens_of(node, width), width), np.float32)
    _get(node, values.ctypes.data, 0, values.nbytes)
    return values


def edit(node: int, width: int, change: Callable[[Floats], object]) -> None:
    """`change` alters the states [tokens, width] in place. A GPU is sent back only the rows that it has altered."""
    if in_main_memory(node):
        change(_states_at(_data_of(node), _tokens_of(node, width), width))
        return
    before = read(node, width)
    change(states := before.copy())
    edges = np.flatnonzero(np.diff((states != before).any(axis=1), prepend=False, append=False))
    for first, end in edges.reshape(-1, 2).tolist():
        _set(node, states[first:end].ctypes.data, 4 * width * first, 4 * width * (end - first))


@lru_cache(256)
def _states_at(address: int, tokens: int, width: int) -> Floats:
    return np.ctypeslib.as_array((ctypes.c_float * (tokens * width)).from_address(address)).reshape(tokens, width)


def in_main_memory(node: int) -> bool:
    fields = Node.from_address(node)
    return bool(fields.data == _data_of(node) and fields.buffer and _is_host(fields.buffer))


def _tokens_of(node: int, width: int) -> int:
    elements: int = _elements_of(node)
    if elements % width or _bytes_of(node) != 4 * elements or not _is_contiguous(node):
        raise RlcError(f"llama.cpp's {name_of(node).decode()} is not one float32 state for each token")
    return elements // width


def write(node: int, values: Floats) -> None:
    if values.nbytes != _bytes_of(node):
        raise RlcError(f"llama.cpp's {name_of(node).decode()} is not one float32 state for each token")
    _set(node, values.ctypes.data, 0, values.nbytes)


def memory_of(node: int) -> NDArray[np.uint8]:
    """The bytes themselves, of a node in main memory."""
    return np.frombuffer((c_char * _bytes_of(node)).from_address(_data_of(node)), np.uint8)
