"""Asks Math-Verify in a process that can be killed: its own time limit can't stop a power tower."""

import json
import queue
import re
import subprocess
import sys
import threading
from contextlib import suppress

from rlc_proto.errors import RlcError

_AS_LATEX = {
    r"(?<!\\)\$": "",
    r"^(-?[\d.]+)[eE]([-+]?\d+)$": r"\1 \\times 10^{\2}",
    r"(?:√|(?<!\\)sqrt) ?(?:\(([^()]*)\)|\{([^{}]*)\}|([\d.]+|\w))": r"\\sqrt{\1\2\3}",
    r"\^(-?\d\d+|-\d)": r"^{\1}",
    r"π|(?<![\\a-z])pi\b": r"\\pi ",
    r"[\xd7·]": r"\\times ",
    "÷": "/",
    "∞": r"\\infty ",
}


def as_latex(formula: str) -> str:
    for typed, latex in _AS_LATEX.items():
        formula = re.sub(typed, latex, formula.strip())
    return formula


class Worker:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "rlc_evaluator.answers.symbolic"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self._lines: queue.Queue[str] = queue.Queue()
        threading.Thread(target=self._read, daemon=True).start()
        if self._lines.get() != "ready":  # its imports don't count against the first answer
            self.kill()
            raise RlcError("Math-Verify does not start; `python -m rlc_evaluator.answers.symbolic` shows why")

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._lines.put(line.strip())
        self._lines.put("")

    def ask(self, answer: str, gold: str, seconds: float) -> bool | None:
        """None if the worker ran out of time or memory."""
        try:
            print(json.dumps([answer, gold, seconds]), file=self._process.stdin, flush=True)
            return {"true": True, "false": False}.get(self._lines.get(timeout=seconds))
        except (queue.Empty, BrokenPipeError):
            return None

    def kill(self) -> None:
        assert self._process.stdin
        self._process.kill()
        self._process.wait()
        with suppress(BrokenPipeError):
            self._process.stdin.close()
