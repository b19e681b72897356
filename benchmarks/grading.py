"""Grades each reference solution against its own gold, and against the different gold of another problem.

    python benchmarks/grading.py math500 gsm8k:test gsm8k:train

Target: all right against their own, and next to none against another's. Each one that is not is printed.
"""

import random

import click

from rlc_cli.shell import table
from rlc_evaluator.answers.spans import last_box
from rlc_evaluator.grading import Grader
from rlc_evaluator.problems import Problem
from rlc_evaluator.sources import load_problems


def as_written(problem: Problem) -> str:
    """The reader takes GSM8K's last line, `#### 18`, off the working. Only a solution without a box gets it back."""
    return problem.solution if last_box(problem.solution) else f"{problem.solution}\n#### {problem.answer}"


@click.command(help=__doc__)
@click.argument("sources", metavar="PROBLEMS...", nargs=-1, required=True)
@click.option("--others", type=click.IntRange(1), default=1, help="Other golds tried on each solution.")
@click.option("--seed", default=0)
def main(sources: tuple[str, ...], others: int, seed: int) -> None:
    rows = [("problems", "right against own gold", "right against another's", "timed out")]
    failed = False
    with Grader() as grader:
        for source in sources:
            found, generator = load_problems(source), random.Random(seed)
            golds = [problem.answer for problem in found.problems]
            own, other = [], []
            for number, problem in enumerate(found.problems, 1):
                if not problem.solution:
                    click.echo(f"{found.name}, problem {number}: it has no solution to grade")
                    continue
                different = [gold for gold in golds if gold != problem.answer]
                for gold in (problem.answer, *generator.sample(different, min(others, len(different)))):
                    grade = grader.grade(as_written(problem), gold)
                    (own if gold == problem.answer else other).append(grade)
                    if grade.correct != (gold == problem.answer):
                        verdict = "right" if grade.correct else "wrong"
                        click.echo(f"{found.name}, problem {number}: {grade.extracted!r} is {verdict} against {gold!r}")
            counts = [f"{sum(grade.correct for grade in grades)} of {len(grades)}" for grades in (own, other)]
            rows.append((found.name, counts[0], counts[1], str(sum(grade.timed_out for grade in own + other))))
            failed |= not all(grade.correct for grade in own)
    click.echo(table(rows))
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
