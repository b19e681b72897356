"""`--task`, `--grader` and `--judge`: what kind of output is wanted, and who says whether one is right."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from rlc_cli.options import bundle
from rlc_cli.shell import note

if TYPE_CHECKING:
    from rlc_cli.options.source import Source
    from rlc_cli.options.teacher import Tutor
    from rlc_evaluator.custom import CustomGrader
    from rlc_evaluator.judge import Judge
    from rlc_evaluator.tasks import Task


@dataclass(frozen=True)
class Grading:
    task: "Task | None" = None
    grader: "CustomGrader | None" = None

    @property
    def json_golds(self) -> bool:
        return bool(self.task and {"json", "labels", "tool"} & set(self.task.kinds))

    def reading(self, source: "Source") -> "Source":
        return dataclasses.replace(source, json_golds=self.json_golds)

    def told(self, found: "Task", quietly: bool = False) -> "Grading":
        """With the task that was `found`, unless the user gave one. Says which it is."""
        if not quietly:
            how = "" if self.task else ", told from the golds (--task overrides it)"
            note(f"Task: {self.task or found}{how}" + (f"; graded by {self.grader.name}" if self.grader else ""))
        return dataclasses.replace(self, task=self.task or found)


def _task(_context: click.Context, _option: click.Parameter, text: str | None) -> "Task | None":
    from rlc_evaluator.tasks import Task

    return Task.parse(text) if text else None


def _grader(_context: click.Context, _option: click.Parameter, name: str | None) -> "CustomGrader | None":
    from rlc_evaluator.custom import CustomGrader

    return CustomGrader(name) if name else None


grader_option = click.option(
    "--grader", metavar="MODULE:FUNCTION", callback=_grader, help="Your own check: function(output, gold) -> bool."
)
task_option = click.option(
    "--task",
    metavar="KIND",
    callback=_task,
    help="math, choice, label, labels (a set of them), text, contains (the output has the gold in it), json, code or "
    "tool (calls); several as in label+math. Default: told from the golds.",
)
grading_options = bundle("grading", Grading, task_option, grader_option)
judge_option = click.option(
    "--judge",
    metavar="MODEL",
    help="An API model that grades replies in sentences. It has the teacher's URL, cache, prices and cost limit.",
)


@contextmanager
def judging(model: str | None, grading: Grading, tutor: "Tutor", payers: int = 1) -> Iterator["Judge | None"]:
    """The judge that `--judge` names, with its share of the cost limit."""
    if model is None:
        yield None
        return
    from rlc_builder.teachers.api import ApiTeacher
    from rlc_evaluator.judge import Judge

    if grading.grader:
        raise click.UsageError("a --grader decides alone, so it can't go with --judge")
    with dataclasses.replace(tutor, teacher=model).hired(payers) as teacher:
        if not isinstance(teacher, ApiTeacher):
            raise click.UsageError(f"--judge {model} names no model of an API")
        yield Judge(teacher.chat)
