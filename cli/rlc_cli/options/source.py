"""How commands are told of problems."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from rlc_cli.options import Decorator, bundle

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
    question_template: str | None = None
    header: bool | None = None
    ignored_fields: tuple[str, ...] = ()
    own_fields: tuple[str, ...] = ()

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
            return dataclasses.replace(usual, choices_field=None, question_template=None).load(training=True).problems


answer_field_option = click.option("--answer-field", metavar="NAME", help="The field with the gold.")
sheet_option = click.option("--sheet", metavar="NAME", help="Of a workbook. Default: the one with the fields.")
encoding_option = click.option("--encoding", metavar="NAME", help="Of a text file, such as cp1250. Default: detected.")

decimal_mark_option = click.option(
    "--decimal-mark", type=click.Choice(["point", "comma"]), help="Of a CSV file's numbers. Default: detected."
)


def source_bundle(names: Decorator) -> Decorator:
    return bundle(
        "source",
        Source,
        names,
        click.option("--limit", type=click.IntRange(1), help="Only the first N problems."),
        click.option("--question-field", metavar="NAME", help="The field with the question, if its name is unusual."),
        click.option("--question-template", metavar="TEXT", help="A question made of fields, as in '{context} {q}'."),
        answer_field_option,
        click.option("--solution-field", metavar="NAME", help="The field with the worked solution."),
        click.option("--choices-field", metavar="NAME", help="The list of a question's options, or fields: A,B,C,D."),
        click.option(
            "--ignore-field", "ignored_fields", metavar="NAME", multiple=True, help="Read rows as if they lacked it."
        ),
        click.option("--header/--no-header", default=None, help="Whether a table has one. Default: detected."),
        sheet_option,
        encoding_option,
        decimal_mark_option,
        click.option("--skip-bad-rows", is_flag=True, help="Name and leave out rows with no usable question or gold."),
    )


def source_options(required: bool = True, help: str = "") -> Decorator:
    """`--problems`, `--limit` and the field flags, which reach the command as `source`."""
    kinds = "A file, a benchmark such as gsm8k:train, or a hub data set. May be repeated."
    return source_bundle(
        click.option(
            "--problems", "names", metavar="PROBLEMS", multiple=True, required=required, help=f"{help} {kinds}".strip()
        )
    )
