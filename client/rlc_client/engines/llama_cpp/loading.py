"""From a name and options to a llama.cpp engine that has passed its trial."""

import ctypes
import os
from pathlib import Path
from typing import Any

import llama_cpp
import psutil

from rlc_client.engines.demo import demo_gguf
from rlc_client.engines.llama_cpp.engine import LlamaCppEngine
from rlc_client.engines.llama_cpp.tokenizer import GgufTokenizer
from rlc_client.engines.llama_cpp.weights import Weights
from rlc_client.engines.models import DEMO, local_path, short_name
from rlc_client.engines.trial import settle
from rlc_proto.errors import InvalidInput

MOST_CELLS = 32_768

_CACHE_TYPES = {"float32": 0, "float16": 1, "bfloat16": 30}
_NUMBERS = ctypes.c_bool, ctypes.c_int32, ctypes.c_uint32, ctypes.c_size_t, ctypes.c_float
_OURS = {
    *("n_seq_max", "n_batch", "n_outputs_max", "n_outputs_max_per_seq", "kv_unified", "swa_full", "n_samplers"),
    *("embeddings", "pooling_type", "attention_type", "ctx_type", "vocab_only", "no_alloc"),
}
"""Exact correction depends on these, so no option sets them."""


def load(
    name: str | Path, device: str | None, dtype: str | None, _trust_remote_code: bool, options: dict[str, Any]
) -> tuple[LlamaCppEngine, GgufTokenizer]:
    options = dict(options)
    shortcut = options.pop("skip_lower_blocks", True)
    of_model, of_context = _parameters(device, dtype, options)
    path = demo_gguf() if name == DEMO else local_path(name)
    if not path or not path.is_file():
        raise InvalidInput(f"llama.cpp takes a .gguf file, and {name} is none; download or convert one")
    weights = Weights(path, of_model)

    def refusal(reason: str) -> InvalidInput:
        return InvalidInput(
            f"llama.cpp can't correct {name} (architecture {weights.architecture}) exactly: {reason}; "
            "use the transformers engine"
        )

    if llama_cpp.llama_model_has_encoder(weights.model) or llama_cpp.llama_model_is_diffusion(weights.model):
        raise refusal("it is not a causal language model")
    shortcut = shortcut and not (weights.window or weights.recurrent) and not llama_cpp.llama_supports_gpu_offload()
    engine = LlamaCppEngine(short_name(name), path, weights, of_context, shortcut)
    if reason := settle(engine):
        engine.close()
        raise refusal(reason)
    engine.lend(0)  # the trial's context has a callback, which a plain model would pay for
    return engine, GgufTokenizer(weights)


def _parameters(device: str | None, dtype: str | None, options: dict[str, Any]) -> tuple[Any, Any]:
    """Options are the fields of llama_model_params and llama_context_params."""
    of_model, of_context = llama_cpp.llama_model_default_params(), llama_cpp.llama_context_default_params()
    threads = options.get("n_threads") or _threads()
    chosen = {"n_ctx": MOST_CELLS, "n_threads": threads, "n_threads_batch": threads, **_placement(device)}
    if "amx" in llama_cpp.llama_print_system_info().decode().lower():  # its AMX kernels crash on some files
        chosen["use_extra_bufts"] = False
    if dtype:
        if dtype not in _CACHE_TYPES:
            raise InvalidInput(f"dtype is {dtype}; llama.cpp's cache takes {', '.join(_CACHE_TYPES)}")
        chosen |= {"type_k": _CACHE_TYPES[dtype], "type_v": _CACHE_TYPES[dtype]}
        chosen |= {"flash_attn_type": 0} if dtype == "float32" else {}  # it would round to float16
    owners = {
        field: (owner, kind)
        for owner in (of_model, of_context)
        for field, kind, *_ in owner._fields_
        if kind in _NUMBERS and field not in _OURS
    }
    for field, value in (chosen | options).items():
        if field not in owners:
            raise InvalidInput(f"llama.cpp has no option {field} that may be set; it has {', '.join(sorted(owners))}")
        owner, kind = owners[field]
        whole = isinstance(value, int) and kind(value).value == value
        if not (whole or (kind is ctypes.c_float and isinstance(value, int | float))):
            raise InvalidInput(f"llama.cpp's option {field} is {value!r}; it must be a {kind.__name__[2:]}")
        setattr(owner, field, value)
    if of_context.n_ctx < 256 or not of_context.n_ubatch:
        raise InvalidInput("llama.cpp's option n_ctx must be at least 256, and n_ubatch at least 1")
    of_context.n_batch = max(of_context.n_ubatch, 256)  # it also bounds the slots
    of_context.kv_unified = of_context.swa_full = True
    return of_model, of_context


def _placement(device: str | None) -> dict[str, Any]:
    kind, _, index = (device or "auto").partition(":")
    if kind == "cpu":
        return {"n_gpu_layers": 0}
    if kind != "auto" and not llama_cpp.llama_supports_gpu_offload():
        raise InvalidInput(f"this llama-cpp-python was built without a GPU backend, so it can't use device {device}")
    one = {"main_gpu": int(index), "split_mode": llama_cpp.LLAMA_SPLIT_MODE_NONE} if index.isdigit() else {}
    return {"n_gpu_layers": -1, **one}


def _threads() -> int:
    """llama.cpp's own default is 4 on any machine, and it crawls on more threads than cores."""
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdigit() and int(asked):
        return int(asked)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(allowed, psutil.cpu_count(logical=False) or allowed)
