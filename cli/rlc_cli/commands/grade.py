"""`rlc grade`."""

from pathlib import Path
from typing import Any

import click

from rlc_cli.options.grading import Grading, grading_options, judge_option, judging
from rlc_cli.options.source import answer_field_option, decimal_mark_option, encoding_option, sheet_option
from rlc_cli.options.teacher import Tutor, tutor_options
from rlc_cli.shell import json_option, note, report


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--time-limit", type=click.FloatRange(0, 86_400, min_open=True), default=5.0, help="Seconds for each answer."
)
@click.option("--output-field", metavar="NAME", help="The field with the model's text, if its name is unusual.")
@answer_field_option
@grading_options
@judge_option
@tutor_options
@sheet_option
@encoding_option
@decimal_mark_option
@json_option
def grade(
    file: Path,
    time_limit: float,
    output_field: str | None,
    grading: Grading,
    judge: str | None,
    tutor: Tutor,
    as_json: bool,
    **layout: Any,
) -> None:
    """Grade rows of {"output", "answer"}, from any kind of file that problems are read from.

    Without --task, each gold is graded as the kind that it looks like.
    """
    from rlc_evaluator.grading import (
        Grader,
        grade_as,
        judged,
        sentences_warning,
        unanswered_warning,
        worked_golds_warning,
    )
    from rlc_evaluator.outputs import read_cases
    from rlc_evaluator.rows import Layout
    from rlc_evaluator.tasks import ANY, Task

    cases = read_cases(file, Layout(**layout, json_golds=grading.json_golds), output_field)
    golds, task = [problem.answer for _, problem in cases], grading.task or ANY
    if not grading.task and "labels" in Task.of([problem for _, problem in cases]).kinds:
        task = Task((*ANY.kinds, "labels"))
        note("The golds look like sets of labels, so their order does not count (--task overrides it)")
    with Grader(time_limit) as grader, judging(judge, grading, tutor) as asked:
        grades = [grade_as(task, grader, output, problem, grading.grader) for output, problem in cases]
        grades = judged(task, asked, cases, grades) if asked else grades
    correct, late = sum(each.correct for each in grades), [n for n, each in enumerate(grades) if each.timed_out]
    cautions = (
        unanswered_warning(grades),
        worked_golds_warning(golds),
        None if judge else sentences_warning(task, golds),
    )
    for warning in (warnings := [] if grading.grader else list(filter(None, cautions))):
        note(f"warning: {warning}")
    data = {
        "warnings": warnings,
        "verdicts": [each.correct for each in grades],
        "extracted": [each.extracted for each in grades],
        "timed_out": late,
        "correct": correct,
        "total": len(grades),
    }
    text = f"{correct} of {len(grades)} right ({correct / len(grades):.1%})"
    report(as_json, data, text + (f"; {len(late)} ran out of time and count as wrong" if late else ""))


COMMANDS = (grade,)
