"""`rlc problems`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rlc_cli.options.grading import Grading, task_option
from rlc_cli.options.source import Source, source_bundle
from rlc_cli.shell import json_option, note, report, say

if TYPE_CHECKING:
    from rlc_evaluator.tasks import Task


@click.command()
@source_bundle(click.argument("names", metavar="PROBLEMS...", nargs=-1, required=True))
@click.option(
    "--out", type=click.Path(path_type=Path, dir_okay=False), help="Write a .jsonl, .csv or .tsv file instead."
)
@task_option
@json_option
def problems(source: Source, out: Path | None, task: "Task | None", as_json: bool) -> None:
    """Print problems as they were understood: a JSON line each, or with --json one array.

    PROBLEMS is a JSONL, JSON, CSV, TSV, Parquet or xlsx file; a hub data set, OWNER/NAME[:CONFIG][:SPLIT]; or a
    benchmark, NAME[:SPLIT][=LOCAL_COPY]: gsm8k, math, math500, gpqa-diamond, amc24, aime24 or aime25. Any of them may
    end in a range, such as [:500]. The format and the fields that were found go to standard error.
    A problem that is a conversation also has its `messages` and `tools`, and its `question` is the newest turn.
    """
    from rlc_evaluator.rows.writing import write_rows
    from rlc_evaluator.tasks import Task

    if out and out.exists() and any(Path(name).exists() and out.samefile(name) for name in source.names):
        raise click.UsageError(f"--out {out} would replace the file that is read, and lose its other fields")
    found = Grading(task).reading(source).load()
    for reading in found.readings:
        note(reading)
    note(f"Task: {task or Task.of(found.problems)}")
    if found.instruction and found.strengths:
        note(f"Instruction: {found.instruction}\nThe paper's strengths: {found.strengths[0]} and {found.strengths[1]}")
    rows = [problem.as_row() for problem in found.problems]
    if out:
        write_rows(out, rows)
        report(as_json, {"file": str(out), "problems": len(rows)}, f"Wrote {out}")
    else:
        say(json.dumps(rows, indent=2) if as_json else "\n".join(map(json.dumps, rows)))


COMMANDS = (problems,)
