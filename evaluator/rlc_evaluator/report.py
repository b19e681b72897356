"""A comparison as one self-contained HTML page. It has no script, and all text in it is escaped."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from rlc_client.banks.bank import Bank
from rlc_evaluator.comparison import Comparison
from rlc_evaluator.runs import Attempt

CASES = 25
"""Of each kind, rescued and destroyed."""

ENTRIES_A_STEP = 3
_BINS = 40


def render_report(comparison: Comparison, bank: Bank | None, threshold: float) -> str:
    arm = comparison.headline
    pairs = (
        list(zip(comparison.attempts["native"], comparison.attempts[arm], strict=True))
        if arm and comparison.verdict
        else []
    )
    cases = {
        "Rescued": [(plain, own) for plain, own in pairs if own.grade.correct and not plain.grade.correct],
        "Destroyed": [(plain, own) for plain, own in pairs if plain.grade.correct and not own.grade.correct],
    }
    steps = [step for shown in cases.values() for _, own in shown[:CASES] for step in own.answer.steps]
    ids = sorted({number for step in steps for number in step.ids[:ENTRIES_A_STEP]})
    arms = comparison.as_dict()["arms"]
    pages = Environment(
        loader=PackageLoader(__package__, "templates"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    return pages.get_template("report.html").render(
        comparison=comparison,
        arms=arms,
        axis=_axis([bound for figures in arms.values() for bound in figures.get("interval", ())]),
        histogram=_histogram(comparison.attempts[arm], threshold) if arm else None,
        cases=cases if pairs else {},
        most_cases=CASES,
        most_entries=ENTRIES_A_STEP,
        evidence=dict(zip(ids, bank.evidence(ids), strict=True)) if bank else {},
    )


def _axis(bounds: Sequence[float]) -> list[int]:
    """Round ticks, in points, that span zero and all the bounds."""
    if not bounds:
        return []
    low, high = 100 * min(0, *bounds), 100 * max(0, *bounds)
    step = next(size for size in (1, 2, 5, 10, 20, 25) if (high - low) / size <= 8)
    return list(range(int(np.floor(low / step)) * step, int(np.ceil(high / step)) * step + 1, step))


def _histogram(attempts: Sequence[Attempt], threshold: float) -> dict[str, Any] | None:
    best = [step.best_similarity for each in attempts for step in each.answer.steps if step.best_similarity is not None]
    if not best:
        return None
    line = float(np.clip(threshold, -1, 1))
    low = min(*best, line)
    low -= max(0.05 * (1 - low), 0.001)
    counts, edges = np.histogram(np.minimum(best, 1), _BINS, (low, 1))
    return {
        "bars": [
            (int(count), (left + right) / 2 >= threshold)
            for count, left, right in zip(counts, edges, edges[1:], strict=False)
        ],
        "tallest": int(counts.max()),
        "ticks": np.linspace(low, 1, 5).tolist(),
        "threshold": threshold,
        "line": (line - low) / (1 - low),
        "steps": len(best),
        "corrected": sum(each.answer.interventions for each in attempts),
    }
