"""`rlc serve --record`: a row for each answer, which `rlc teach` reads once its blank `answer` is filled in."""

import json
import logging
import os
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from rlc_client.method.conversation import Message, Tool, newest_turn
from rlc_client.method.steps import Answer
from rlc_proto.errors import InvalidInput

_log = logging.getLogger(__name__)


class Recorder:
    """The file is opened for each row, so it may be moved away or edited meanwhile, and hosts may share one."""

    def __init__(self, path: str | Path) -> None:
        self._path, self._failing = path, False
        try:
            self._append(b"")
        except OSError as error:
            raise InvalidInput(f"can't record to {path}: {error.strerror}") from None

    def record(
        self,
        messages: Sequence[Message],
        answer: Answer,
        version: str | None,
        hung_up: bool = False,
        tools: Sequence[Tool] = (),
        id: str = "",
    ) -> None:
        """A row that can't be written fails no request."""
        hits = hits_of(answer)
        row = {
            "question": newest_turn(messages),
            "answer": "",
            "model_answer": answer.text,
            "status": status_of(answer, hung_up),
            "version": version,
            "hits": [{"entry": entry, "similarity": round(value, 4)} for entry, value in hits.items()],
            "earlier_turns": list(messages[:-1]),
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "completion_id": id,
            "fixes": list(answer.fixes),
        }
        if tools or len(messages) > 1:
            row |= {"messages": list(messages), **({"tools": list(tools)} if tools else {})}
        try:
            self._append(json.dumps(row, ensure_ascii=False).encode(errors="backslashreplace") + b"\n")
            self._failing = False
        except OSError as error:
            if not self._failing:
                _log.warning("warning: answers are not being recorded to %s: %s", self._path, error.strerror)
            self._failing = True

    def _append(self, line: bytes) -> None:
        """Writes the whole line or nothing. Only its owner may read a new file."""
        with open(self._path, "a+b", buffering=0, opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            if sys.platform != "win32":  # so that taking back half a row can't cut another host's
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX)
            if line and (size := file.seek(0, os.SEEK_END)):
                file.seek(-1, os.SEEK_END)
                line = line if file.read(1) == b"\n" else b"\n" + line  # an editor may leave the last line open
            try:
                while line:
                    line = line[file.write(line) :]
            except OSError:
                file.truncate(size)
                raise


def hits_of(answer: Answer) -> dict[int, float]:
    """The similarity of each entry that corrected it."""
    return {entry: value for step in answer.steps for entry, value in zip(step.ids, step.similarities, strict=True)}


def status_of(answer: Answer, hung_up: bool) -> str:
    """Only a "complete" row shows what its version really answers."""
    if hung_up:
        return "hung up"
    if answer.unavailable_steps:
        return "bank unavailable"
    return "cut off" if answer.cut_off else "complete"
