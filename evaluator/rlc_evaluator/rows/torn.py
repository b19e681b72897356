"""Files of `rlc serve --record` in which a crash or a full disk has left half a row."""

import json
import logging
import re
from pathlib import Path

_log = logging.getLogger(__name__)

_OPENING = b'{"question": "'
_TEXT = rb'(?:[^"\\]|\\.)*+"'
_RECORDED = re.compile(rb"(?m)^" + re.escape(_OPENING) + rb'.*, "model_answer": ".*, "earlier_turns": \[')
_ANSWERED = re.compile(re.escape(_OPENING) + _TEXT + rb', "answer": (?:"(?!")' + _TEXT + rb'|[^",]+(?=,))')
_LONGEST_CUT_VALUE = len("\\u001f")


def mend_torn_rows(data: bytes, path: Path) -> bytes:
    """The same lines, with a warning for each torn row. Any other file, and any other fault, is left as it is.

    A torn row is kept if someone has filled in its answer, and is emptied otherwise.
    """
    if b'"model_answer"' not in data or not _RECORDED.search(data):
        return data
    lines = data.split(b"\n")
    for at, line in enumerate(lines):
        if _is_torn(line.rstrip(b"\r\0")):
            answered = _ANSWERED.match(line)
            lines[at] = answered[0] + b"}" if answered else b""
            outcome = "only its question and answer are read" if answered else "it is skipped"
            _log.warning("warning: %s, line %d: the host wrote only part of this row; %s", path, at + 1, outcome)
    return b"\n".join(lines)


def _is_torn(line: bytes) -> bool:
    """Whether it begins as a recorded row does, and nothing is wrong with it but that it stops early."""
    if not line or not _OPENING.startswith(line[: len(_OPENING)]):
        return False
    text = line.decode(errors="replace")
    try:
        json.loads(text)
    except json.JSONDecodeError as error:
        return error.msg.startswith("Unterminated string") or len(text) - error.pos <= _LONGEST_CUT_VALUE
    except RecursionError:
        pass
    return False
