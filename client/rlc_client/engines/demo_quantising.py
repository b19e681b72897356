"""Writes the `demo` model's file from its publisher's weights, without torch. It is the same file to the byte."""

import json
from pathlib import Path
from typing import Any

import gguf
import ml_dtypes  # noqa: F401 (it gives numpy bfloat16)
import numpy as np
from safetensors.numpy import load_file

FILES = "model.safetensors", "tokenizer.json", "tokenizer_config.json"

_BLOCKS = 30
_HEADS = {"attn_q": 9, "attn_k": 3}


def write_gguf(source: Path, path: Path, quantised: bool = True) -> None:
    """`source` is a folder with FILES."""
    writer = gguf.GGUFWriter(path, "llama")
    for key, value in _metadata(source, quantised).items():
        writer.add_key_value(key, value, _kind(value))
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, _BLOCKS)
    for theirs, stored in sorted(load_file(source / "model.safetensors").items()):
        name, weight = str(names.get_name(theirs, try_suffixes=(".weight",))), stored.astype(np.float32)
        if heads := _HEADS.get(name.split(".")[-2]):  # llama.cpp rotates neighbours, not halves
            weight = weight.reshape(heads, 2, -1, weight.shape[1]).swapaxes(1, 2).reshape(weight.shape)
        packed = "Q4_1" if name.startswith("blk") else "Q8_0"
        kind = gguf.GGMLQuantizationType[packed if quantised and weight.ndim > 1 else "F32"]
        writer.add_tensor(name, gguf.quantize(weight, kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def _metadata(source: Path, quantised: bool) -> dict[str, Any]:
    tokenizer, settings = (json.loads((source / name).read_bytes()) for name in FILES[1:])
    numbers, special = tokenizer["model"]["vocab"], {token["id"] for token in tokenizer["added_tokens"]}
    kinds = [gguf.TokenType.CONTROL if n in special else gguf.TokenType.NORMAL for n in range(len(numbers))]
    return {
        "general.type": "model",
        "general.name": "Smollm2 135M 8k Lc100K Mix1 Ep2",
        "general.organization": "HuggingFaceTB",
        "general.finetune": "8k-lc100k-mix1-ep2",
        "general.basename": "smollm2",
        "general.size_label": "135M",
        "general.license": "apache-2.0",
        "general.languages": ["en"],
        "llama.block_count": _BLOCKS,
        "llama.context_length": 8192,
        "llama.embedding_length": 576,
        "llama.feed_forward_length": 1536,
        "llama.attention.head_count": _HEADS["attn_q"],
        "llama.attention.head_count_kv": _HEADS["attn_k"],
        "llama.rope.freq_base": 1e5,
        "llama.attention.layer_norm_rms_epsilon": 1e-5,
        "general.file_type": gguf.LlamaFileType.MOSTLY_Q4_1 if quantised else gguf.LlamaFileType.ALL_F32,
        "llama.vocab_size": len(numbers),
        "llama.rope.dimension_count": 64,
        "tokenizer.ggml.add_space_prefix": False,
        "tokenizer.ggml.add_bos_token": False,
        "tokenizer.ggml.model": "gpt2",
        "tokenizer.ggml.pre": "smollm",
        "tokenizer.ggml.tokens": sorted(numbers, key=numbers.get),
        "tokenizer.ggml.token_type": kinds,
        "tokenizer.ggml.merges": tokenizer["model"]["merges"],
        "tokenizer.ggml.bos_token_id": numbers[settings["bos_token"]],
        "tokenizer.ggml.eos_token_id": numbers[settings["eos_token"]],
        "tokenizer.ggml.unknown_token_id": numbers[settings["unk_token"]],
        "tokenizer.ggml.padding_token_id": numbers[settings["pad_token"]],
        "tokenizer.chat_template": settings["chat_template"],
        "general.quantization_version": 2,
    }


def _kind(value: object) -> gguf.GGUFValueType:
    kind = gguf.GGUFValueType.get_type(value)
    return gguf.GGUFValueType.UINT32 if kind == gguf.GGUFValueType.INT32 else kind
