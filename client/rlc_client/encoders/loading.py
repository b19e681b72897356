"""Finds an encoder's files, on the hub or in a folder, and checks them against the sum that a bank has recorded."""

import hashlib
import logging
import os
import threading
from functools import lru_cache
from pathlib import Path

from huggingface_hub import hf_hub_download, try_to_load_from_cache

from rlc_client.encoders.sentences import FILES, SentenceEncoder
from rlc_proto.errors import InvalidInput, ModelMismatch, first_line
from rlc_proto.manifest import Encoder

ENGLISH = Encoder(
    name="sentence-transformers/all-MiniLM-L6-v2",
    revision="1110a243fdf4706b3f48f1d95db1a4f5529b4d41",
    checksum="eb5d11fc5fde2300776e339bdb487ad7c38d0f479864282f2d4e0466a2aa023f",
    width=384,
)
MULTILINGUAL = Encoder(
    name="sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2",
    revision="e8f8c211226b894fcb81acc59f3b34ba3efd5f42",
    checksum="f1d39bdb85e9a4db8f61f41acdf77bf115034cb6a0716959cd41b6a47fecb6ec",
    width=384,
)
FOLDERS_VARIABLE = "RLC_ENCODERS"
"""It lists folders, as PATH does, that hold copies of encoders. One with the right checksum is used before the hub."""

_log = logging.getLogger(__name__)
_lock = threading.Lock()


def load_encoder(record: Encoder) -> SentenceEncoder:
    """The very encoder that a manifest names. It is loaded once, however many banks use it."""
    with _lock:
        return _load(record)


def find_encoder(name: str) -> SentenceEncoder:
    """The encoder that a user names: a folder, a hub id, or a hub id with `@REVISION`."""
    known = ENGLISH, MULTILINGUAL
    if (folder := Path(name).expanduser()).is_dir():
        name, revision = str(folder.resolve()), ""
    elif name.startswith((".", "/", "~")):
        raise InvalidInput(f"encoder {name} is not a folder")
    elif default := next((record for record in known if record.name == name), None):
        return load_encoder(default)
    else:
        name, _, revision = name.partition("@")
        folder = _download(name, revision or "main")
        revision = folder.name
    checksum = checksum_of(folder)
    # A copy of a default encoder goes under the hub's name, so that hosts without that folder can fetch it.
    name, revision = next(((each.name, each.revision) for each in known if each.checksum == checksum), (name, revision))
    return _read(folder, name, revision, checksum)


def checksum_of(folder: Path) -> str:
    """The SHA-256 of its files' own SHA-256 digests, one after another."""
    total = hashlib.sha256()
    for name in FILES:
        if not (folder / name).is_file():
            raise InvalidInput(f"{folder} is not a sentence-transformers model in safetensors: it lacks {name}")
        with (folder / name).open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


@lru_cache(maxsize=4)
def _load(record: Encoder) -> SentenceEncoder:
    folders = [Path(each).expanduser() for each in os.environ.get(FOLDERS_VARIABLE, "").split(os.pathsep) if each]
    folder = next((each for each in folders if checksum_of(each) == record.checksum), None)
    if folder is None:
        folder = _download(record.name, record.revision) if record.revision else Path(record.name)
        if not folder.is_dir():
            raise InvalidInput(f"the bank's encoder is not at {folder} here; set {FOLDERS_VARIABLE} to a copy of it")
        if (found := checksum_of(folder)) != record.checksum:
            raise ModelMismatch(
                f"encoder {record.name} has the checksum {found[:12]} here, and the bank was built with "
                f"{record.checksum[:12]}; set {FOLDERS_VARIABLE} to a copy of that one"
            )
    return _read(folder, record.name, record.revision, record.checksum)


@lru_cache(maxsize=4)
def _read(folder: Path, name: str, revision: str, checksum: str) -> SentenceEncoder:
    try:
        return SentenceEncoder(folder, name, revision, checksum)
    except Exception as error:  # tokenizers raises a bare Exception
        cause = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
        raise InvalidInput(f"{name} can't serve as an encoder: {cause}") from None


def _download(name: str, revision: str) -> Path:
    """The folder in the hub's cache, which is named after the commit. A commit that is there needs no network."""
    try:
        if not isinstance(try_to_load_from_cache(name, FILES[2], revision=revision), str):
            _log.info("Fetching the encoder %s (once)", name)
        folder = Path(hf_hub_download(name, FILES[0], revision=revision)).parent
        for file in FILES[1:]:
            hf_hub_download(name, file, revision=folder.name)
    except Exception as error:  # the hub's client and its transport have no common root of errors
        raise InvalidInput(
            f"the hub did not give the encoder {name} ({first_line(error)}); "
            f"without a network, set {FOLDERS_VARIABLE} to a folder that holds a copy of it"
        ) from error
    return folder
