"""`rlc grade`."""

from pathlib import Path
from typing import Any

import click

from rlc_cli.options.grading import Grading, grading_options
from rlc_cli.options.source import answer_field_option, decimal_mark_option, encoding_option, sheet_option
from rlc_cli.shell import json_option, note, report


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--time-limit", type=click.FloatRange(0, 86_400, min_open=True), default=5.0, help="Seconds for each answer."
)
@click.option("--output-field", metavar="NAME", help="The field with the model's text, if its name is unusual.")
@answer_field_option
@grading_options
@sheet_option
@encoding_option
@decimal_mark_option
@json_option
def grade(
    file: Path, time_limit: float, output_field: str | None, grading: Grading, as_json: bool, **layout: Any
) -> None:
    """Grade rows of {"output", "answer"}, from any kind of file that problems are read from.

    Without --task, each gold is graded as the kind that it looks like.
    """
    from rlc_evaluator.grading import Grader, grade_as, unanswered_warning, worked_golds_warning
    from rlc_evaluator.outputs import read_outputs
    from rlc_evaluator.problems import Problem
    from rlc_evaluator.rows import Layout
    from rlc_evaluator.tasks import ANY

    pairs = read_outputs(file, Layout(**layout, json_golds=grading.json_golds), output_field)
    with Grader(time_limit) as grader:
        grades = [grade_as(grading.task or ANY, grader, out, Problem("", gold), grading.grader) for out, gold in pairs]
    correct, late = sum(each.correct for each in grades), [n for n, each in enumerate(grades) if each.timed_out]
    cautions = unanswered_warning(grades), worked_golds_warning([gold for _, gold in pairs])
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
