"""A GGUF file's own tokenizer and chat template, behind those methods of a transformers tokenizer that we use."""

import ctypes
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from typing import Any

import llama_cpp
from jinja2 import TemplateError
from llama_cpp.llama_chat_format import Jinja2ChatFormatter

from rlc_client.engines.llama_cpp.weights import Weights


class GgufTokenizer:
    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._piece = cache(self._read_piece)
        self._formatter = lru_cache(8)(self._compile)
        eos, bos = llama_cpp.llama_vocab_eos(weights.vocabulary), llama_cpp.llama_vocab_bos(weights.vocabulary)
        self.eos_token_id = eos if eos >= 0 else None
        self.eos_token, self.bos_token = (
            self._piece(token, True).decode(errors="replace") if token >= 0 else "" for token in (eos, bos)
        )
        named = {"default": None, "tool_use": b"tool_use"}
        found = {name: llama_cpp.llama_model_chat_template(weights.model, key) for name, key in named.items()}
        self._templates = {name: text.decode() for name, text in found.items() if text}
        self.chat_template = self._templates.get("default")
        self._opens_with_space = self._piece(self.encode("a", add_special_tokens=False)[0], True).startswith(b" ")

    def __len__(self) -> int:
        return self._weights.vocabulary_size

    def encode(self, text: str, add_special_tokens: bool = True) -> list[int]:
        data = text.encode(errors="replace")
        tokens = (llama_cpp.llama_token * 0)()
        while True:  # a negative count is the room that it needs
            vocabulary = self._weights.vocabulary
            count = llama_cpp.llama_tokenize(vocabulary, data, len(data), tokens, len(tokens), add_special_tokens, True)
            if count >= 0:
                return list(tokens[:count])
            tokens = (llama_cpp.llama_token * -count)()

    def decode(
        self, ids: Sequence[int], skip_special_tokens: bool = False, clean_up_tokenization_spaces: bool = False
    ) -> str:
        """Piece by piece, since llama.cpp's own detokenizer drops spaces before punctuation."""
        text = b"".join(self._piece(token, not skip_special_tokens) for token in ids).decode(errors="replace")
        return text.removeprefix(" ") if self._opens_with_space else text

    def grammar_vocabulary(self, stop_ids: list[int] | None) -> Any:
        """For constrained decoding."""
        from llguidance.llamacpp import lltokenizer_from_vocab

        return lltokenizer_from_vocab(self._weights.vocabulary, eos_token=stop_ids)

    def get_chat_template(self, tools: object = None) -> str:
        return str(self._templates["tool_use" if tools and "tool_use" in self._templates else "default"])

    def apply_chat_template(
        self,
        conversation: Sequence[Mapping[str, Any]],
        add_generation_prompt: bool = False,
        tokenize: bool = True,
        chat_template: str | None = None,
        **variables: Any,
    ) -> str | list[int]:
        template = chat_template or self.get_chat_template(tools=variables.get("tools"))
        try:
            text: str = self._formatter(template, add_generation_prompt)(messages=conversation, **variables).prompt
        except ValueError as error:  # the template's own raise_exception
            raise TemplateError(str(error)) from None
        return self.encode(text, add_special_tokens=False) if tokenize else text

    def _compile(self, template: str, add_generation_prompt: bool) -> Any:
        """The template runs in Jinja's sandbox."""
        return Jinja2ChatFormatter(template, self.eos_token, self.bos_token, add_generation_prompt)

    def _read_piece(self, token: int, special: bool) -> bytes:
        if not 0 <= token < len(self):
            return b""
        piece = ctypes.create_string_buffer(64)
        while (
            size := llama_cpp.llama_token_to_piece(self._weights.vocabulary, token, piece, len(piece), 0, special)
        ) < 0:
            piece = ctypes.create_string_buffer(-size)
        return piece.raw[:size]
