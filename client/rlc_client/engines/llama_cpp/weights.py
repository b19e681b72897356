"""A GGUF file as llama.cpp has loaded it, and llama.cpp's log."""

import ctypes
import logging
import weakref
from collections import deque
from pathlib import Path
from typing import Any

import llama_cpp

from rlc_proto.errors import InvalidInput

_ERROR = 4
_SCALING = "original_context_length", "type"
_UNQUANTISED = 0, 1, 32
"""The file types of float32, float16 and bfloat16."""

_log = logging.getLogger(__name__)
_errors: deque[str] = deque(maxlen=8)


@llama_cpp.llama_log_callback  # type: ignore[untyped-decorator, unused-ignore]
def _on_log(level: int, data: bytes, _user: object) -> None:
    text = data.decode(errors="replace").strip()
    _log.debug("%s", text)
    if level == _ERROR:
        _errors.append(text)


def last_error() -> str:
    """The first that llama.cpp has logged since the last call: the cause, where later ones are its effects."""
    first = _errors[0] if _errors else "llama.cpp gave no reason"
    _errors.clear()
    return first


class Weights:
    """They are freed when no context or tokenizer refers to them any more."""

    def __init__(self, path: Path, parameters: Any) -> None:
        llama_cpp.llama_log_set(_on_log, ctypes.c_void_p())
        llama_cpp.llama_backend_init()
        _errors.clear()
        self.model: Any = llama_cpp.llama_model_load_from_file(bytes(path), parameters)
        if not self.model:
            raise InvalidInput(f"can't load model {path}: {last_error()}")
        weakref.finalize(self, llama_cpp.llama_model_free, self.model).atexit = False
        self.vocabulary: Any = llama_cpp.llama_model_get_vocab(self.model)
        self.vocabulary_size: int = llama_cpp.llama_vocab_n_tokens(self.vocabulary)
        self.depth: int = llama_cpp.llama_model_n_layer(self.model)
        self.width: int = llama_cpp.llama_model_n_embd(self.model)
        self.window: int = llama_cpp.llama_model_n_swa(self.model)
        """Of its sliding attention, or 0."""
        self.recurrent = llama_cpp.llama_model_is_recurrent(self.model) or llama_cpp.llama_model_is_hybrid(self.model)
        """Whether some of its blocks keep a state, which can't be taken back as a cache of attention can."""
        self.quantised = llama_cpp.llama_model_ftype(self.model) not in _UNQUANTISED
        self.architecture = self._metadata("general.architecture")
        original, kind = (self._metadata(f"{self.architecture}.rope.scaling.{key}") for key in _SCALING)
        self.long_beyond = int(original) if original.isdigit() and kind != "yarn" else 0
        """In a cache of more tokens than this, llama.cpp may rotate by other factors, as it does for Phi-3."""

    def _metadata(self, key: str) -> str:
        value = ctypes.create_string_buffer(128)
        llama_cpp.llama_model_meta_val_str(self.model, key.encode(), value, len(value))
        return value.value.decode(errors="replace")
