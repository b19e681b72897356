"""Loading a model by the name a user gives."""

import gc
import hashlib
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from rlc_client.engines.demo import demo_folder
from rlc_client.method.steps import MAX_NEW_TOKENS
from rlc_proto.errors import InvalidInput, first_line

DEMO = "demo"
_DEMO_MAX_NEW_TOKENS = 256  # it can loop


def load_model(
    name: str | Path, *, device: str | None = None, dtype: str | None = None, trust_remote_code: bool = False
) -> tuple[Any, Any]:
    """A frozen causal language model and its tokenizer, from a hub id, a folder, a .gguf file or "demo".

    `device` is a torch device or "auto", which spreads the model over the accelerators and is the default where
    there is one. `dtype` defaults to the checkpoint's there, and to float32 on the CPU. Only safetensors and
    GGUF weights are read, never pickle.
    """
    device = device or ("auto" if torch.accelerator.is_available() else "cpu")
    source, options = locate(name, trust_remote_code)
    try:
        tokenizer = AutoTokenizer.from_pretrained(source, **options)
        model = AutoModelForCausalLM.from_pretrained(
            source,
            dtype=dtype or ("float32" if device == "cpu" else "auto"),
            device_map=device,
            use_safetensors=None if "gguf_file" in options else True,
            **options,
        )
    except (OSError, ValueError, RuntimeError, SafetensorError) as error:
        raise InvalidInput(f"can't load model {name}: {first_line(error)}") from error
    path = Path(name).expanduser()
    model.name_or_path = path.resolve().name.removesuffix(".gguf") if name != DEMO and path.exists() else str(name)
    return model.eval().requires_grad_(False), tokenizer


def model_depth(name: str | Path, trust_remote_code: bool = False) -> int:
    """Its number of blocks, without reading its weights."""
    source, options = locate(name, trust_remote_code)
    try:
        return int(AutoConfig.from_pretrained(source, **options).get_text_config().num_hidden_layers)
    except (OSError, ValueError, AttributeError) as error:
        raise InvalidInput(f"can't load model {name}: {first_line(error)}") from error


def free_memory() -> None:
    """Gives back what a model held, once nothing refers to it, so that the next has room."""
    gc.collect()
    if torch.accelerator.is_available():
        torch.accelerator.empty_cache()


def locate(name: str | Path, trust_remote_code: bool = False) -> tuple[str, dict[str, Any]]:
    """The arguments with which `from_pretrained` finds this model."""
    path = demo_folder() if name == DEMO else Path(name).expanduser()
    options: dict[str, Any] = {"trust_remote_code": trust_remote_code}
    if not path.exists():
        if path.suffix == ".gguf" or str(name).startswith((".", "/", "~")):
            raise InvalidInput(f"model {name} does not exist")
        return str(name), options
    return (str(path.parent), {**options, "gguf_file": path.name}) if path.suffix == ".gguf" else (str(path), options)


def model_name(model: Any) -> str:
    """The name under which its banks are published: the hub id, or the last part of a path."""
    name = str(getattr(model, "name_or_path", "") or type(model).__name__)
    return Path(name).name if Path(name).is_absolute() else name


def default_max_new_tokens(model: Any) -> int:
    return _DEMO_MAX_NEW_TOKENS if model_name(model) == DEMO else MAX_NEW_TOKENS


def weights_digest(model: Any) -> str:
    """Tells one set of weights from another, for caches, from an even sample of every tensor."""
    digest = hashlib.sha256(f"{model_name(model)} {model.dtype} {model.device.type}".encode())
    for name, weights in model.named_parameters():
        digest.update(f"{name} {list(weights.shape)}".encode())
        if not weights.is_meta:
            sample = weights.detach().flatten()[:: max(1, weights.numel() // 1024)]
            digest.update(sample.float().cpu().numpy().tobytes())
    return digest.hexdigest()
