"""The `demo` model: one fixed set of SmolLM2-135M-Instruct weights (Apache-2.0), in 4 bits.

Its file is quantised here from the publisher's weights on the hub. Banks built for `demo` depend on these very
weights, so the file is checked against one sum wherever it comes from.
"""

import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock

from rlc_client.folders import cache_folder
from rlc_proto.errors import InvalidInput, RlcError, first_line

HUB_MODEL, HUB_REVISION = "HuggingFaceTB/SmolLM2-135M-Instruct", "12fd25f77366fa6b3b4b768ec3050bf629380bac"

_SHA256 = "b179c9523d0e6a0f98a330c7562b682750a6f8c8c15e5bc70ea373728110db53"
_REMEDY = "set RLC_DEMO_GGUF to a copy of models/demo-*.gguf from the rlc-bank cache of another machine"

_log = logging.getLogger(__name__)


def demo_gguf() -> Path:
    """The file, made on first use."""
    return _made_once(f"demo-{_SHA256[:12]}.gguf", _write)


def demo_folder() -> Path:
    """The weights as an ordinary transformers folder, made on first use: reading GGUF takes 20 s every time."""
    return _made_once(f"demo-{_SHA256[:12]}", lambda made: _convert(demo_gguf(), made))


def _made_once(name: str, make: Callable[[Path], object]) -> Path:
    models = cache_folder("models")
    with FileLock(models / f"{name}.lock"):
        if not (models / name).exists():
            with tempfile.TemporaryDirectory(dir=models) as scratch:
                make(Path(scratch) / name)
                (Path(scratch) / name).rename(models / name)
    return models / name


def _write(path: Path) -> None:
    from rlc_client.engines.demo_quantising import FILES, write_gguf

    if given := os.environ.get("RLC_DEMO_GGUF"):
        if not _is_demo(Path(given)):
            raise InvalidInput(f"RLC_DEMO_GGUF: {given} is not the demo model's file (SHA-256 {_SHA256})")
        shutil.copyfile(given, path)
        return
    write_gguf(download(FILES), path)
    if not _is_demo(path):
        raise RlcError(f"{HUB_MODEL} did not quantise to the demo model's file (SHA-256 {_SHA256}); {_REMEDY}")


def download(names: tuple[str, ...]) -> Path:
    from huggingface_hub import hf_hub_download

    _log.info("Fetching the demo model, %s (270 MB, once)", HUB_MODEL)
    try:
        paths = [hf_hub_download(HUB_MODEL, name, revision=HUB_REVISION) for name in names]
    except Exception as error:  # the hub's client and its transport have no common root of errors
        raise RlcError(f"the hub did not give {HUB_MODEL} ({first_line(error)}); {_REMEDY}") from error
    return Path(paths[0]).parent


def _is_demo(path: Path) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == _SHA256


def _convert(gguf: Path, folder: Path) -> None:
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    _log.info("Converting the demo model (once)")
    loaded = AutoModelForCausalLM.from_pretrained(gguf.parent, gguf_file=gguf.name, dtype=torch.float32)
    # The weights are plain float32 by now, but a model that remembers GGUF won't be saved as such.
    config = loaded.config
    vars(config).pop("quantization_config", None)
    model = AutoModelForCausalLM.from_config(config, dtype=torch.float32)
    model.load_state_dict(loaded.state_dict())
    model.save_pretrained(folder)
    AutoTokenizer.from_pretrained(gguf.parent, gguf_file=gguf.name).save_pretrained(folder)
