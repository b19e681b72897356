"""Local copies of versions' vectors, from which a restarted service is soon warm. Any may be deleted at any time.

A file is a JSON line of digests, and then the columns as they lie in memory. Its name is the content hash.
"""

import json
import logging
import os
import re
import shutil
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rlc_proto.contents import COLUMNS, GUARD, Audit, Entries
from rlc_proto.manifest import Manifest

_OURS = re.compile(r"[0-9a-f]{64}\.(?:copy|\d+\.partial)")
_RESERVE_BYTES = 1 << 30
"""Of the disk stays free."""

_log = logging.getLogger(__name__)


def blank_entries(manifest: Manifest) -> Entries:
    """Of the version's shape, to be filled. They have no evidence."""
    widths = manifest.key_width, manifest.width, manifest.width
    keys, process, result = (np.empty((manifest.entries, width), "<f4") for width in widths)
    return Entries(keys, process, result, (), np.zeros(manifest.entries, "<u4"), np.zeros(manifest.entries, GUARD))


class Copies:
    """Within `budget` bytes; the least recently loaded leave first. Services may share a folder. No fault is raised."""

    def __init__(self, folder: Path, budget: int) -> None:
        self._folder, self._budget = folder, budget
        self._writing = threading.Lock()

    def has(self, manifest: Manifest) -> bool:
        return os.path.isfile(self._path(manifest.content_hash))  # noqa: PTH113 (Path's raises without permission)

    def read(self, manifest: Manifest) -> Entries | None:
        """None if there is no copy, or it is not what the content hash says."""
        path, entries = self._path(manifest.content_hash), blank_entries(manifest)
        try:
            with path.open("rb") as file:
                digests = json.loads(file.readline(1 << 20))
                for name in COLUMNS:
                    file.readinto(getattr(entries, name).view(np.uint8).data)
            if Audit.vouches(manifest, entries, dict(digests)):
                with suppress(OSError):
                    os.utime(path)
                return entries
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError, RecursionError):
            pass
        _log.warning("a local copy is damaged, and is made anew", extra={"fields": {"path": str(path)}})
        self.remove(manifest.content_hash)
        return None

    def write(self, content_hash: str, entries: Entries, digests: Mapping[str, Any]) -> None:
        """Without waiting for the disk: a copy that a crash spoils fails its check."""
        columns, path = [getattr(entries, name) for name in COLUMNS], self._path(content_hash)
        header, draft = json.dumps(digests).encode() + b"\n", path.with_suffix(f".{os.getpid()}.partial")
        try:
            with self._writing:
                self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                if (
                    len(entries)
                    and not path.exists()
                    and self._make_room(len(header) + sum(each.nbytes for each in columns))
                ):
                    with draft.open("wb") as file:
                        file.writelines([header, *(column.view(np.uint8).data for column in columns)])
                    draft.replace(path)
        except OSError as error:
            _log.warning("no local copy is kept", extra={"fields": {"cause": str(error)}})
            with suppress(OSError):
                draft.unlink()

    def remove(self, content_hash: str) -> None:
        with suppress(OSError):
            self._path(content_hash).unlink()

    def _path(self, content_hash: str) -> Path:
        return self._folder / f"{content_hash}.copy"

    def _make_room(self, size: int) -> bool:
        files = [(path.stat(), path) for path in self._folder.iterdir() if _OURS.fullmatch(path.name)]
        held = sum(stat.st_size for stat, _ in files)
        room = min(self._budget, held + shutil.disk_usage(self._folder).free - _RESERVE_BYTES)
        for stat, path in sorted(files, key=lambda each: each[0].st_mtime) if size <= room else ():
            if held + size > room:
                path.unlink(missing_ok=True)
                held -= stat.st_size
        return size <= room
