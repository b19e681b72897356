"""How commands are told of problems, and the two that only read: `rlc problems` and `rlc grade`."""

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.grading import Grading, grading_options
from rlc_cli.options import Decorator, bundle
from rlc_cli.shell import json_option, note, report, say

if TYPE_CHECKING:
    from rlc_evaluator.problems import Problem
    from rlc_evaluator.sources import ProblemSet


@dataclass(frozen=True)
class Source:
    """The problems that a command was given, not yet read. The fields after `limit` are those of a Layout."""

    names: tuple[str, ...]
    limit: int | None = None
    question_field: str | None = None
    answer_field: str | None = None
    solution_field: str | None = None
    choices_field: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal_mark: str | None = None
    skip_bad_rows: bool = False
    json_golds: bool = False
    unanswered: str = "refuse"

    def load(self, training: bool = False) -> "ProblemSet":
        """For `training`, a bare `gsm8k` is its training split. Without any name, there are no problems."""
        from rlc_evaluator.rows import Layout
        from rlc_evaluator.sources import load_problems

        layout = Layout(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Layout)})
        return load_problems(self.names, layout, limit=self.limit, training=training)

    def beside(self, name: str | None) -> list["Problem"]:
        """The problems that a second flag names to learn from. The field flags hold for them if they have those."""
        from rlc_evaluator.rows import MissingField

        other = dataclasses.replace(self, names=(name,) if name else (), limit=None, sheet=None)
        try:
            return other.load(training=True).problems
        except MissingField:
            usual = dataclasses.replace(other, question_field=None, answer_field=None, solution_field=None)
            return dataclasses.replace(usual, choices_field=None).load(training=True).problems


_answer_field = click.option("--answer-field", metavar="NAME", help="The field with the gold.")
_sheet = click.option("--sheet", metavar="NAME", help="Of a workbook. Default: the one with the fields.")
_encoding = click.option("--encoding", metavar="NAME", help="Of a text file, such as cp1250. Default: detected.")
_decimal_mark = click.option(
    "--decimal-mark", type=click.Choice(["point", "comma"]), help="Of a CSV file's numbers. Default: detected."
)


def _source(names: Decorator) -> Decorator:
    return bundle(
        "source",
        Source,
        names,
        click.option("--limit", type=click.IntRange(1), help="Only the first N problems."),
        click.option("--question-field", metavar="NAME", help="The field with the question, if its name is unusual."),
        _answer_field,
        click.option("--solution-field", metavar="NAME", help="The field with the worked solution."),
        click.option("--choices-field", metavar="NAME", help="The list of a question's options, or fields: A,B,C,D."),
        _sheet,
        _encoding,
        _decimal_mark,
        click.option("--skip-bad-rows", is_flag=True, help="Name and leave out rows with no usable question or gold."),
    )


def source_options(required: bool = True, help: str = "") -> Decorator:
    """`--problems`, `--limit` and the field flags, which reach the command as `source`."""
    kinds = "A file, a benchmark such as gsm8k:train, or a hub data set. May be repeated."
    return _source(
        click.option(
            "--problems", "names", metavar="PROBLEMS", multiple=True, required=required, help=f"{help} {kinds}".strip()
        )
    )


@click.command()
@_source(click.argument("names", metavar="PROBLEMS...", nargs=-1, required=True))
@click.option(
    "--out", type=click.Path(path_type=Path, dir_okay=False), help="Write a .jsonl, .csv or .tsv file instead."
)
@json_option
def problems(source: Source, out: Path | None, as_json: bool) -> None:
    """Print problems as they were understood: a JSON line each, or with --json one array.

    PROBLEMS is a JSONL, JSON, CSV, TSV, Parquet or xlsx file; a hub data set, OWNER/NAME[:CONFIG][:SPLIT]; or a
    benchmark, NAME[:SPLIT][=LOCAL_COPY]: gsm8k, math, math500, gpqa-diamond, amc24, aime24 or aime25. Any of them may
    end in a range, such as [:500]. The format and the fields that were found go to standard error.
    """
    from rlc_evaluator.rows.writing import write_rows
    from rlc_evaluator.tasks import Task

    if out and out.exists() and any(Path(name).exists() and out.samefile(name) for name in source.names):
        raise click.UsageError(f"--out {out} would replace the file that is read, and lose its other fields")
    found = source.load()
    for reading in found.readings:
        note(reading)
    note(f"Task: {Task.of(found.problems)}")
    if found.instruction and found.strengths:
        note(f"Instruction: {found.instruction}\nThe paper's strengths: {found.strengths[0]} and {found.strengths[1]}")
    rows = [dataclasses.asdict(problem) for problem in found.problems]
    if out:
        write_rows(out, rows)
        report(as_json, {"file": str(out), "problems": len(rows)}, f"Wrote {out}")
    else:
        say(json.dumps(rows, indent=2) if as_json else "\n".join(map(json.dumps, rows)))


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--time-limit", type=click.FloatRange(0, 86_400, min_open=True), default=5.0, help="Seconds for each answer."
)
@click.option("--output-field", metavar="NAME", help="The field with the model's text, if its name is unusual.")
@_answer_field
@grading_options
@_sheet
@_encoding
@_decimal_mark
@json_option
def grade(
    file: Path, time_limit: float, output_field: str | None, grading: Grading, as_json: bool, **layout: Any
) -> None:
    """Grade rows of {"output", "answer"}, from any kind of file that problems are read from.

    Without --task, each gold is graded as the kind that it looks like.
    """
    from rlc_evaluator.grading import Grader, grade_as
    from rlc_evaluator.outputs import read_outputs
    from rlc_evaluator.problems import Problem
    from rlc_evaluator.rows import Layout
    from rlc_evaluator.tasks import ANY

    pairs = read_outputs(file, Layout(**layout, json_golds=grading.json_golds), output_field)
    with Grader(time_limit) as grader:
        grades = [grade_as(grading.task or ANY, grader, out, Problem("", gold), grading.grader) for out, gold in pairs]
    correct, late = sum(each.correct for each in grades), [n for n, each in enumerate(grades) if each.timed_out]
    data = {
        "verdicts": [each.correct for each in grades],
        "extracted": [each.extracted for each in grades],
        "timed_out": late,
        "correct": correct,
        "total": len(grades),
    }
    text = f"{correct} of {len(grades)} right ({correct / len(grades):.1%})"
    report(as_json, data, text + (f"; {len(late)} ran out of time and count as wrong" if late else ""))


COMMANDS = (grade, problems)
