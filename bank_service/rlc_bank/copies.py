"""Local copies of contents' vectors, from which a restarted service is soon warm. Any may be deleted at any time.

A file holds a checksum of its name and the rest, a count, the points' ids, and the columns as they lie in memory.
Its name is the content's id.
"""

import logging
import os
import re
import shutil
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from xxhash import xxh3_128

from rlc_bank.tables import Chunk, blank_entries
from rlc_proto.contents import COLUMNS
from rlc_proto.manifest import Manifest

_OURS = re.compile(r"[0-9a-f]{32}\.(?:copy|\d+\.partial)")
_OUTDATED = re.compile(r"[0-9a-f]{64}\.(?:copy|\d+\.partial)")
"""With stored format 3, a copy was of a whole version."""
_RESERVE_BYTES = 1 << 30
"""Of the disk stays free."""
_HEADER_BYTES = 24

_log = logging.getLogger(__name__)


class Copies:
    """Within `budget` bytes; the least recently loaded leave first. Services may share a folder. No fault is raised."""

    def __init__(self, folder: Path, budget: int) -> None:
        self._folder, self._budget = folder, budget
        self._writing = threading.Lock()

    def has(self, content_id: str) -> bool:
        return os.path.isfile(self._path(content_id))  # noqa: PTH113 (Path's raises without permission)

    def read(self, content_id: str, manifest: Manifest) -> Chunk | None:
        """None if there is no copy, or it is damaged. `manifest` is that of any version that uses the content."""
        path = self._path(content_id)
        try:
            with path.open("rb") as file:
                header = file.read(_HEADER_BYTES)
                count = int.from_bytes(header[16:], "little")
                if 0 < count * 4 * (manifest.key_width + 2 * manifest.width) < path.stat().st_size:
                    chunk = Chunk(content_id, np.zeros(count, np.intp), blank_entries(manifest, count))
                    if all(file.readinto(data) == data.nbytes for data in _data(chunk)) and _header(chunk) == header:
                        with suppress(OSError):
                            os.utime(path)
                        return chunk
        except FileNotFoundError:
            return None
        except OSError:
            pass
        _log.warning("a local copy is damaged, and is made anew", extra={"fields": {"path": str(path)}})
        self.remove(content_id)
        return None

    def write(self, chunk: Chunk) -> None:
        """Without waiting for the disk: a copy that a crash spoils fails its check."""
        path = self._path(chunk.content_id)
        draft = path.with_suffix(f".{os.getpid()}.partial")
        try:
            with self._writing:
                self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                if self._make_room(_HEADER_BYTES + sum(data.nbytes for data in _data(chunk))):
                    with draft.open("wb") as file:
                        file.writelines([_header(chunk), *_data(chunk)])
                    draft.replace(path)
        except OSError as error:
            _log.warning("no local copy is kept", extra={"fields": {"cause": str(error)}})
            with suppress(OSError):
                draft.unlink()

    def remove(self, content_id: str) -> None:
        with suppress(OSError):
            self._path(content_id).unlink()

    def _path(self, content_id: str) -> Path:
        return self._folder / f"{content_id}.copy"

    def _make_room(self, size: int) -> bool:
        for path in self._folder.iterdir():
            if _OUTDATED.fullmatch(path.name):
                path.unlink(missing_ok=True)
        files = [(path.stat(), path) for path in self._folder.iterdir() if _OURS.fullmatch(path.name)]
        held = sum(stat.st_size for stat, _ in files)
        room = min(self._budget, held + shutil.disk_usage(self._folder).free - _RESERVE_BYTES)
        for stat, path in sorted(files, key=lambda each: each[0].st_mtime) if size <= room else ():
            if held + size > room:
                path.unlink(missing_ok=True)
                held -= stat.st_size
        return size <= room


def _data(chunk: Chunk) -> list[Any]:
    return [column.view(np.uint8).data for column in (chunk.numbers, *(getattr(chunk.entries, n) for n in COLUMNS))]


def _header(chunk: Chunk) -> bytes:
    checksum = xxh3_128(chunk.content_id.encode())
    for data in _data(chunk):
        checksum.update(data)
    return checksum.digest() + len(chunk.numbers).to_bytes(8, "little")
