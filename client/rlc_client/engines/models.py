"""Loading a model on an engine, by the names that a user gives."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from rlc_client.method.steps import MAX_NEW_TOKENS
from rlc_proto.errors import InvalidInput, MissingExtra

DEMO = "demo"
ENGINES = {"transformers": ("transformers", "model"), "vllm": ("vllm", "vllm"), "llama.cpp": ("llama_cpp", "llama-cpp")}
"""Each one's folder here, and the extra that installs it."""

_DEMO_MAX_NEW_TOKENS = 256  # it can loop


def load_model(
    name: str | Path,
    *,
    engine: str = "transformers",
    device: str | None = None,
    dtype: str | None = None,
    trust_remote_code: bool = False,
    **options: Any,
) -> tuple[Any, Any]:
    """A frozen causal language model and its tokenizer, from a hub id, a folder, a .gguf file or "demo".

    `device` is a torch device or "auto", which uses the accelerators and is the default where there is one.
    `dtype` defaults to the checkpoint's there, and to float32 on the CPU; on llama.cpp it is that of the cache.
    Other keywords go to the engine. Only safetensors and GGUF weights are read, never pickle.
    """
    if engine not in ENGINES:
        raise InvalidInput(f"there is no engine {engine!r}; there are {', '.join(ENGINES)}")
    folder, extra = ENGINES[engine]
    try:
        load: Callable[..., tuple[Any, Any]] = import_module(f"{__package__}.{folder}.loading").load
    except ModuleNotFoundError as error:
        raise MissingExtra(f"the {engine} engine", extra, error.name) from None
    return load(name, device, dtype, trust_remote_code, options)


def local_path(name: str | Path) -> Path | None:
    """None for a hub id."""
    path = Path(name).expanduser()
    if not path.exists() and (path.suffix == ".gguf" or str(name).startswith((".", "/", "~"))):
        raise InvalidInput(f"model {name} does not exist")
    return path if path.exists() else None


def short_name(name: str | Path) -> str:
    """The hub id, or the last part of a path."""
    path = Path(name).expanduser()
    return path.resolve().name.removesuffix(".gguf") if name != DEMO and path.exists() else str(name)


def model_name(model: Any) -> str:
    """The name under which its banks are published: the hub id, or the last part of a path."""
    name = str(getattr(model, "name_or_path", "") or type(model).__name__)
    return Path(name).name if Path(name).is_absolute() else name


def default_max_new_tokens(model: Any) -> int:
    """Of a model, or of its name."""
    return _DEMO_MAX_NEW_TOKENS if DEMO in (model, model_name(model)) else MAX_NEW_TOKENS


def sampled_bytes(path: Path) -> bytes:
    """An even sample of a file of weights, which tells it from others without reading gigabytes."""
    size, sample = path.stat().st_size, bytearray()
    with path.open("rb") as file:
        for at in range(0, size, max(1024, size // 1024)):
            file.seek(at)
            sample += file.read(1024)
    return bytes(sample)
