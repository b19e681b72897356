"""The paper's benchmarks: where each is on the hub, how the model is asked, and how strongly it is corrected."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rlc_evaluator.answers.spans import last_box
from rlc_evaluator.fields import ANSWER, SOLUTION
from rlc_evaluator.rows import Row
from rlc_evaluator.rows.row import plain_name

_log = logging.getLogger(__name__)

_STEPS = "step by step, with a blank line between steps."
MATH = f"Solve the math problem {_STEPS} End with the answer in \\boxed{{}}."
CONTEST = f"Solve the math contest problem {_STEPS} End with the answer in \\boxed{{}}."
CHOICE = f"Work through the multiple-choice question {_STEPS} End with the right option's letter in \\boxed{{}}."

# (alpha_process, alpha_result)
WEAK, USUAL, STRONG = (0.2, 0.05), (0.5, 0.25), (0.7, 0.3)

_AMC_12B_ERRATA = {("14", "5"): "2", ("18", "320"): "319"}


@dataclass(frozen=True)
class Benchmark:
    """`split` is the one that a bare name means, and `training` the one to learn from, if there is any.

    `mend` deals with the known flaws of the published rows.
    """

    name: str
    hub_id: str
    instruction: str
    strengths: tuple[float, float]
    split: str = "test"
    training: str | None = None
    config: str | None = None
    mend: Callable[[Sequence[Row]], list[Row]] = list


def _without_empty_boxes(rows: Sequence[Row]) -> list[Row]:
    """MATH's gold is its solution's last box, and a few of those were left empty."""
    kept = []
    for row in rows:
        solution = row.get(SOLUTION)
        if "\\boxed{}" in solution and not last_box(solution) and not row.get(ANSWER):
            _log.warning("warning: %s: left out, since the box that should hold its gold is empty", row.place)
        else:
            kept.append(row)
    return kept


def _with_amc_errata(rows: Sequence[Row]) -> list[Row]:
    mended = []
    for row in rows:
        number, gold = row.get(["problem_number"]), row.get(ANSWER)
        if row.get(["exam"]).upper().endswith("B") and (right := _AMC_12B_ERRATA.get((number, gold))):
            _log.warning("%s: corrected the gold of 12B no. %s from %s to %s", row.place, number, gold, right)
            row = _answered(row, right)
        mended.append(row)
    return mended


def _with_solution_as_gold(rows: Sequence[Row]) -> list[Row]:
    """AIME 2024's `solution` is no working, only the gold."""
    return [
        _answered(row, row.get(SOLUTION), solution="") if row.get(SOLUTION) and not row.has(ANSWER) else row
        for row in rows
    ]


def _answered(row: Row, answer: str, **others: str) -> Row:
    changes = {"answer": answer, **others}
    return Row(row.place, {name: value for name, value in row.fields.items() if name.lower() not in changes} | changes)


BENCHMARKS = {
    benchmark.name: benchmark
    for benchmark in (
        Benchmark("gsm8k", "openai/gsm8k", MATH, WEAK, training="train", config="main"),
        Benchmark(
            "math", "DigitalLearningGmbH/MATH-lighteval", MATH, WEAK, "train", "train", mend=_without_empty_boxes
        ),
        Benchmark("math500", "HuggingFaceH4/MATH-500", MATH, WEAK),
        Benchmark("gpqa-diamond", "Idavidrein/gpqa", CHOICE, USUAL, "train", config="gpqa_diamond"),
        Benchmark("amc24", "rawsh/2024_AMC12", CONTEST, STRONG, "train", mend=_with_amc_errata),
        Benchmark("aime24", "math-ai/aime24", CONTEST, STRONG, mend=_with_solution_as_gold),
        Benchmark("aime25", "math-ai/aime25", CONTEST, STRONG),
    )
}


def find_benchmark(name: str) -> Benchmark | None:
    """Whatever its letter case, hyphens and underscores: MATH-500 is math500."""
    return next((each for each in BENCHMARKS.values() if plain_name(each.name) == plain_name(name)), None)
