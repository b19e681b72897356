"""Loading a model into transformers."""

import gc
import hashlib
import re
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from rlc_client.engines.demo import demo_folder
from rlc_client.engines.models import DEMO, local_path, model_name, short_name
from rlc_client.engines.transformers.runners import LIMITS, Limits
from rlc_proto.errors import InvalidInput, first_line, is_out_of_memory


def load(
    name: str | Path, device: str | None, dtype: str | None, trust_remote_code: bool, given: dict[str, Any]
) -> tuple[Any, Any]:
    """Of the `given` options, those that are not `Limits` go to `from_pretrained`."""
    limits = {field: value for field, value in given.items() if field in Limits._fields}
    for field, value in limits.items():
        if not isinstance(value, int) or value < 1:
            raise InvalidInput(f"the option {field} is {value!r}; it must be a number of tokens")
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
            **{field: value for field, value in given.items() if field not in limits},
        )
    except (OSError, ValueError, TypeError, RuntimeError, SafetensorError) as error:
        raise _refusal(name, error) from error
    model.name_or_path, LIMITS[model] = short_name(name), Limits(**limits)
    return model.eval().requires_grad_(False), tokenizer


def model_depth(name: str | Path, trust_remote_code: bool = False) -> int:
    """Its number of blocks, without reading its weights."""
    config = _part(AutoConfig, name, trust_remote_code).get_text_config()
    if not hasattr(config, "num_hidden_layers"):
        raise InvalidInput(f"can't load model {name}: its config gives no number of blocks")
    return int(config.num_hidden_layers)


def load_without_weights(name: str | Path, trust_remote_code: bool = False) -> tuple[Any, Any]:
    """The model on the meta device, and its tokenizer."""
    config = _part(AutoConfig, name, trust_remote_code)
    try:
        with torch.device("meta"):
            model = AutoModelForCausalLM.from_config(config, trust_remote_code=trust_remote_code)
    except ValueError as error:
        raise _refusal(name, error) from error
    return model, _part(AutoTokenizer, name, trust_remote_code)


def _part(kind: Any, name: str | Path, trust_remote_code: bool) -> Any:
    source, options = locate(name, trust_remote_code)
    try:
        return kind.from_pretrained(source, **options)
    except (OSError, ValueError, AttributeError) as error:
        raise _refusal(name, error) from error


def _refusal(name: str | Path, error: Exception) -> InvalidInput:
    cause = first_line(error)
    if other := re.match(r"Unrecognized configuration class <class '.*\.(\w+)Config'> .*AutoModelForCausalLM", cause):
        cause = f"its architecture, {other[1]}, is not that of a causal language model"
    advice = "; use a narrower --dtype, quantised weights or more devices" * is_out_of_memory(error)
    return InvalidInput(f"can't load model {name}: {cause}{advice}")


def free_memory() -> None:
    """Gives back what a model held, once nothing refers to it, so that the next has room."""
    gc.collect()
    if torch.accelerator.is_available():
        torch.accelerator.empty_cache()


def locate(name: str | Path, trust_remote_code: bool = False) -> tuple[str, dict[str, Any]]:
    """The arguments with which `from_pretrained` finds this model."""
    path = demo_folder() if name == DEMO else local_path(name)
    options: dict[str, Any] = {"trust_remote_code": trust_remote_code}
    if not path:
        return str(name), options
    return (str(path.parent), {**options, "gguf_file": path.name}) if path.suffix == ".gguf" else (str(path), options)


def weights_digest(model: Any) -> str:
    """Tells one set of weights from another, for caches, from an even sample of every tensor."""
    digest = hashlib.sha256(f"{model_name(model)} {model.dtype} {model.device.type}".encode())
    for name, weights in model.named_parameters():
        digest.update(f"{name} {list(weights.shape)}".encode())
        if not weights.is_meta:
            sample = weights.detach().flatten()[:: max(1, weights.numel() // 1024)]
            digest.update(sample.float().cpu().numpy().tobytes())
    return digest.hexdigest()
