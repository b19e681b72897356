"""Decides whether an output's final answer is the gold, within a hard time limit."""

import re
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Self

from rlc_client.method.conversation import tools_of
from rlc_client.method.reasoning import split_reasoning
from rlc_evaluator.answers.algebra import Worker, as_latex
from rlc_evaluator.answers.calls import calls_in, match_calls
from rlc_evaluator.answers.code import match_code
from rlc_evaluator.answers.kinds import kind_of_answer
from rlc_evaluator.answers.labels import match_labels
from rlc_evaluator.answers.quantities import Quantity, bare
from rlc_evaluator.answers.spans import plain_forms
from rlc_evaluator.answers.values import WORD, Value, read_value, whole_value
from rlc_evaluator.answers.words import match_json, match_phrase, match_words, read_choice
from rlc_evaluator.custom import CustomGrader
from rlc_evaluator.judge import Judge
from rlc_evaluator.problems import Problem
from rlc_evaluator.tasks import REASONED, Task, is_sentence
from rlc_proto.errors import MissingExtra

TIME_LIMIT = 5.0
EDITION = 3
"""Of the rules. It is in the name of any kept work that depends on a grade."""

_IN_BASE = re.compile(r"([0-9A-F.]+)_\{?(\d+)\}?")
_MANY = 0.2
_MATCHERS = {"json": match_json, "code": match_code, "labels": match_labels, "contains": match_phrase}


@dataclass(frozen=True)
class Grade:
    """`extracted` is None if the output gives no answer of the kind that the gold is."""

    correct: bool
    extracted: str | None
    timed_out: bool = False


class Grader:
    """Formulas go to Math-Verify, in a worker process that is killed at the time limit. All else is compared here."""

    def __init__(self, time_limit: float = TIME_LIMIT) -> None:
        if find_spec("math_verify") is None:
            raise MissingExtra("grading", "all", "math_verify")
        self._time_limit = time_limit
        self._lock = threading.Lock()
        self._worker: Worker | None = None

    def grade(self, output: str, gold: str) -> Grade:
        kind = kind_of_answer(gold)
        if kind == "json":
            return Grade(*match_json(output, gold))
        if kind == "text":
            return Grade(*match_words(output, gold, kind))
        wanted = whole_value(plain_forms(gold))
        if kind == "choice":
            letter = read_choice(output)
            return Grade(letter == bare(wanted.text).strip("()"), letter)
        listed = whole_value(wanted.text, several=True)
        # A gold such as 2,5 is one number or two, and an answer is read in the same way as it is.
        for reading in dict.fromkeys((wanted, listed if len(listed.quantities) > 1 else wanted)):
            answer = read_value(output, kind == "formula", len(reading.quantities) > 1, "=" in gold)
            if (verdict := self._compare(answer, reading) if answer else False) is not False:
                break
        return Grade(bool(verdict), answer.text if answer else None, timed_out=verdict is None)

    def _compare(self, answer: Value, gold: Value) -> bool | None:
        """None if time ran out."""
        if answer.quantities and gold.quantities:
            return _same_quantities(answer.quantities, gold.quantities)
        ours, theirs = bare(answer.text), bare(gold.text)
        if ours.replace(" ", "") == theirs.replace(" ", ""):
            return True
        if (based := _IN_BASE.fullmatch(ours)) and (other := _IN_BASE.fullmatch(theirs)):  # Math-Verify drops the base
            return based.groups() == other.groups()
        if not WORD.search(theirs) and WORD.search(re.sub(r"\\(?:text|mbox)\w*\s*\{[^{}]*\}", "", answer.text)):
            return False
        with self._lock:
            self._worker = self._worker or Worker()
            verdict = self._worker.ask(_for_algebra(answer), _for_algebra(gold), self._time_limit)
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
    if kind == "tool" or _makes_calls(output, problem):
        right, stated = match_calls(output, gold, _tool_names(problem))
        return Grade(right, stated)
    if kind in REASONED:
        return grader.grade(output, gold)
    gold = split_reasoning(gold)[1] or gold
    return Grade(*(_MATCHERS[kind](output, gold) if kind in _MATCHERS else match_words(output, gold, kind)))


def judged(task: Task, judge: Judge, cases: Sequence[tuple[str, Problem]], grades: Sequence[Grade]) -> list[Grade]:
    """The judge has the last word on replies in words that the rules found wrong. It is asked about no others."""
    doubted = [
        number
        for number, ((output, problem), grade) in enumerate(zip(cases, grades, strict=True))
        if not grade.correct and output.strip() and not _makes_calls(output, problem)
        if task.kind_of(problem.answer) in ("text", "label", "contains")
    ]
    verdicts = dict(zip(doubted, judge.verdicts([cases[number] for number in doubted]), strict=True))
    return [Grade(verdicts[n], cases[n][0].strip()) if n in verdicts else grade for n, grade in enumerate(grades)]


def _tool_names(problem: Problem) -> list[str]:
    return [tool["function"]["name"] for tool in tools_of(problem.asked)]


def _makes_calls(output: str, problem: Problem) -> bool:
    return bool(calls_in(output, _tool_names(problem)))


def sentences_warning(task: Task, golds: Sequence[str]) -> str | None:
    """If many golds are sentences that an output has to repeat word for word."""
    count = sum(is_sentence(gold) and task.kind_of(gold) in ("text", "label") for gold in golds)
    if not count or count < _MANY * len(golds):
        return None
    return (
        f"{count} of {len(golds)} golds are sentences, and the same meaning in other words counts as wrong; "
        "give --judge MODEL, or golds that are key phrases with --task contains"
    )


def unanswered_warning(grades: Sequence[Grade]) -> str | None:
    """If many outputs gave no answer at all. Not for the grades of a custom grader, which tell none."""
    count = sum(grade.extracted is None for grade in grades)
    if not count or count < _MANY * len(grades):
        return None
    return (
        f"{count} of {len(grades)} outputs give no answer of the gold's kind, and count as wrong; "
        "see whether they were cut off, or need another --task or a --grader"
    )


def worked_golds_warning(golds: Sequence[str]) -> str | None:
    """If many golds look like working, which no final answer equals."""
    worked = [
        gold for gold in golds if len(gold.split()) > 7 and re.search(r"[\d)] ?= ?\$?-?\d", gold) and WORD.search(gold)
    ]
    if not worked or len(worked) < _MANY * len(golds):
        return None
    return (
        f"{len(worked)} of {len(golds)} golds look like worked solutions, such as {worked[0]!r:.60}; "
        "--answer-field should name a field with the final answer alone"
    )


def _same_quantities(ours: Sequence[Quantity], theirs: Sequence[Quantity]) -> bool:
    """In any order. One that is given in two ways, as in "1/2 or 50%", is one."""
    found = [[each.equals(gold) for gold in theirs] for each in ours]
    counted = len(theirs) == 1 or len(ours) == len(theirs) or len({gold.numbers for gold in theirs}) == len(theirs)
    return counted and all(map(any, found)) and all(map(any, zip(*found, strict=True)))


def _for_algebra(value: Value) -> str:
    """A quantity goes as its number alone."""
    rounded = re.search(r"\.0*[1-9]\d{5}|%", value.text)  # Math-Verify has rules of its own for these
    if value.quantities and all(len(each.numbers) == 1 for each in value.quantities) and not rounded:
        return ", ".join(str(each.numbers[0]) for each in value.quantities)
    return as_latex(value.text)
