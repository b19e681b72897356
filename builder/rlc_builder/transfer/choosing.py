"""Trying moved banks on validation problems: a diagnosis of each, and the choice among several."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rlc_builder.lessons import LEAST_PROBLEMS, Lesson, carve, count_problems, lessons_in, without
from rlc_builder.recipes.outcome import outcome_notes
from rlc_builder.transfer.diagnosis import Diagnosis, diagnose
from rlc_builder.transfer.methods import Moved
from rlc_builder.transfer.texts import answered
from rlc_builder.workshop import Workshop
from rlc_client.banks.bank import LocalBank
from rlc_evaluator.generated import generate_problems
from rlc_evaluator.problems import Problem
from rlc_evaluator.statistics import Paired, compare, verdict
from rlc_proto.contents import Contents

_LESSONS = 128

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trial:
    """`correct`, of `total` validation problems, and `paired`, against the plain model, are there if it had rivals.

    `notes` says the same for the version's origin.
    """

    moved: Moved
    diagnosis: Diagnosis
    correct: int | None = None
    total: int | None = None
    paired: Paired | None = None
    notes: Mapping[str, str] = field(default_factory=dict)


def try_out(shop: Workshop, source: Contents, moves: Sequence[Moved], problems: Sequence[Problem] = ()) -> list[Trial]:
    """Best first: by right answers, then by diagnosis, then in the order given.

    Without `problems`, a share of the source's own serves: the one that a fit holds out too.
    """
    lessons, label = _validation(shop, source, problems)
    diagnoses = []
    for moved in moves:
        diagnoses.append(diagnose(shop, source, moved, lessons, label))
        _log.info("Diagnosis (%s): %s", moved.method, diagnoses[-1])
    trials = [Trial(*pair) for pair in zip(moves, diagnoses, strict=True)]
    problems = problems or list(dict.fromkeys(each.problem for each in _held_out(source) if each.problem.answer))
    if len(moves) > 1 and not problems:
        _log.warning("warning: there are no validation problems, so the diagnosis alone chooses; give --problems")
    elif len(moves) > 1:
        plain = shop.solved(None, problems, "Validating (native)")
        trials = [_solve(shop, trial, problems, plain) for trial in trials]
    return sorted(trials, key=lambda t: (-(t.correct or 0), t.diagnosis.unfit, len(t.diagnosis.warnings)))


def _solve(shop: Workshop, trial: Trial, problems: Sequence[Problem], plain: Sequence[bool]) -> Trial:
    method = trial.moved.method
    right = shop.solved(LocalBank(without(trial.moved.bank, problems)), problems, f"Validating ({method})")
    paired = compare(plain, right)
    outcome = verdict(f"The bank by {method}", paired)
    _log.info("%d of %d right, plain %d. %s", sum(right), len(right), sum(plain), outcome)
    return Trial(
        trial.moved,
        trial.diagnosis,
        sum(right),
        len(right),
        paired,
        {} if method == "replay" else outcome_notes(plain, right),
    )


def _validation(shop: Workshop, source: Contents, problems: Sequence[Problem]) -> tuple[list[Lesson], str]:
    if problems:
        return answered(shop, problems[:_LESSONS]), "the given problems"
    if held := _held_out(source):
        return held[:_LESSONS], "the bank's own problems"
    return answered(shop, generate_problems(_LESSONS // 4)), "generated arithmetic problems"


def _held_out(source: Contents) -> list[Lesson]:
    lessons = lessons_in(source.entries.evidence)
    return carve(lessons)[1] if count_problems(lessons) >= LEAST_PROBLEMS else []
