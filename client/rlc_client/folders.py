"""Where things that can be made again are kept."""

import os
from pathlib import Path

import platformdirs


def cache_root() -> Path:
    return Path(os.environ.get("RLC_CACHE") or platformdirs.user_cache_dir("rlc-bank"))


def cache_folder(name: str) -> Path:
    """A folder under RLC_CACHE or, by default, the user's cache folder."""
    folder = cache_root() / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder
