"""Writing a file so that its name never shows a partial one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rlc_proto.errors import InvalidInput


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yields a new empty file beside `path`, which takes that name only if the block succeeds."""
    if (path := Path(path)).is_dir():
        raise InvalidInput(f"can't write {path}: it is a folder")
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        draft.touch()
    except OSError as error:
        raise InvalidInput(f"can't write {path}: {error.strerror}") from None
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
