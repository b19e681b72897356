"""Decides whether an output's final answer is the gold, within a hard time limit."""

import json
import queue
import re
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from importlib.util import find_spec
from typing import Self

from rlc_client.method.reasoning import split_reasoning
from rlc_evaluator.custom import CustomGrader
from rlc_evaluator.extraction import NUMBER, final_answer
from rlc_evaluator.matching import match_json, match_words
from rlc_evaluator.problems import Problem
from rlc_evaluator.tasks import REASONED, Task
from rlc_proto.errors import MissingExtra, RlcError

TIME_LIMIT = 5.0

_DECORATION = re.compile(r"\\(?:text|textbf|textit|mathbf|mathrm|mbox|boxed)\s*\{([^{}]*)\}")
_FILLER = re.compile(r"\\?\$|\*\*|\\[!,; ]|\\left|\\right|[€£]")
_QUANTITY = re.compile(rf"({NUMBER})\.?(?:\s*\\?%|\s+(?!(?:pi|or|and|to|\w+illion|thousand|hundred)\b)[A-Za-z]{{2,}})?")
_LETTER = re.compile(r"(?:(?i:option|choice|bin) )?[(\[]?([A-Ja-j])([)\].:].*)?", re.DOTALL)
_ANOTHER_LETTER = re.compile(r"[)\].:]\s*(?:,|/|or|and)?\s*(?:\([A-J]\)|[A-J][).]?$)")
_IN_BASE = re.compile(r"([0-9A-F.]+)_\{?(\d+)\}?")


@dataclass(frozen=True)
class Grade:
    correct: bool
    extracted: str | None
    timed_out: bool = False


class Grader:
    """Numbers and option letters are compared here. The rest goes to Math-Verify in a worker process, which is
    killed at the time limit: its own limit needs the main thread and can't stop a power tower.
    """

    def __init__(self, time_limit: float = TIME_LIMIT) -> None:
        if find_spec("math_verify") is None:
            raise MissingExtra("grading", "all", "math_verify")
        self._time_limit = time_limit
        self._lock = threading.Lock()
        self._worker: _Worker | None = None

    def grade(self, output: str, gold: str) -> Grade:
        answer = final_answer(output)
        if answer is None:
            return Grade(False, None)
        verdict = _compare_plainly(_bare(answer), _bare(gold))
        if verdict is None:
            verdict = self._compare_symbolically(answer, gold)
        return Grade(bool(verdict), answer, timed_out=verdict is None)

    def _compare_symbolically(self, answer: str, gold: str) -> bool | None:
        with self._lock:
            self._worker = self._worker or _Worker()
            verdict = self._worker.ask(_latex(answer), _latex(gold), self._time_limit)
            if verdict is None:
                self.close()
            return verdict

    def close(self) -> None:
        if self._worker:
            self._worker.kill()
        self._worker = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def grade_as(task: Task, grader: Grader, output: str, problem: Problem, custom: CustomGrader | None = None) -> Grade:
    """As the kind of output that the task wants for this problem. A `custom` grader decides alone."""
    gold, kind = problem.answer, task.kind_of(problem.answer)
    if custom:
        return Grade(custom(output, gold, problem.question), None)
    output = split_reasoning(output)[1]
    if kind in REASONED:
        return grader.grade(output, gold)
    return Grade(*(match_json(output, gold) if kind == "json" else match_words(output, gold, kind)))


def _bare(text: str) -> str:
    text = _DECORATION.sub(r" \1 ", text.replace("{,}", ",").replace("\N{MINUS SIGN}", "-"))
    text = " ".join(_FILLER.sub("", text).split())
    return re.sub(r"^\((\d+)\)$", r"\1", text)  # contest solutions end on (073)


def _latex(text: str) -> str:
    text = re.sub(r"(?<!\\)\$|^\\[(\[]|\\[)\]]$", "", text.strip())
    return re.sub(r"^(-?[\d.]+)[eE]([-+]?\d+)$", r"\1 \\times 10^{\2}", text)


def _compare_plainly(answer: str, gold: str) -> bool | None:
    """None if it takes algebra to tell."""
    if answer == gold or (gold.isalpha() and len(gold) > 1 and answer.lower() == gold.lower()):
        return True
    if wanted := re.fullmatch(r"\(?([A-J])\)?", gold):
        chosen = _LETTER.fullmatch(answer)
        return chosen is not None and chosen[1].upper() == wanted[1] and not _ANOTHER_LETTER.match(chosen[2] or "")
    if (ours := _IN_BASE.fullmatch(answer)) and (theirs := _IN_BASE.fullmatch(gold)):  # Math-Verify drops the base
        return ours.groups() == theirs.groups()
    ours, theirs = _QUANTITY.fullmatch(answer), _QUANTITY.fullmatch(gold)
    if ours and theirs:
        with suppress(InvalidOperation):
            if Decimal(ours.group(1).replace(",", "")) == Decimal(theirs.group(1).replace(",", "")):
                return True
            if "%" not in answer + gold and "." not in gold:  # else 50% may be 0.5, or the gold be rounded
                return False
    return None


class _Worker:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "rlc_evaluator.symbolic"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self._lines: queue.Queue[str] = queue.Queue()
        threading.Thread(target=self._read, daemon=True).start()
        if self._lines.get() != "ready":  # its imports don't count against the first answer
            self.kill()
            raise RlcError("Math-Verify does not start; `python -m rlc_evaluator.symbolic` shows why")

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
