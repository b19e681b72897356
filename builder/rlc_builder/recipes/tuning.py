"""Choosing a bank's strengths, K and threshold on held-out problems."""

import logging
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from rlc_builder.recipes.abstention import calibrate, everyday_similarities
from rlc_builder.recipes.held_out import HeldOut
from rlc_builder.recipes.outcome import outcome_notes
from rlc_builder.workshop import Workshop
from rlc_client.banks.bank import LocalBank
from rlc_evaluator.problems import Problem
from rlc_evaluator.progress import progress
from rlc_evaluator.statistics import compare
from rlc_proto.contents import Contents
from rlc_proto.manifest import Settings

_TOP_KS = (1, 2, 3, 4, 8, 16, 32, 64)
_FACTORS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2, 1.5, 2.0, 3.0, 4.0)

_log = logging.getLogger(__name__)


def settle(shop: Workshop, bank: Contents, validation: HeldOut, tune: bool = True, check: bool = True) -> Contents:
    """Sets the threshold. It may then `tune` K and the strengths, and `check` the bank on real answers."""
    threshold = calibrate(validation.retrieve(bank)[1], everyday_similarities(shop, bank))
    bank = bank.derive(settings=bank.manifest.settings.replace(threshold=threshold))
    if tune:
        bank = tune_by_likelihood(bank, validation)
    return confirm(shop, bank, validation) if check else bank


def tune_by_likelihood(bank: Contents, validation: HeldOut) -> Contents:
    """K, then each strength, each walked along its ladder for as long as the held-out loss falls."""
    start = settings = bank.manifest.settings
    ladders: dict[str, list[float]] = {"top_k": sorted({*_TOP_KS, start.top_k})}
    for name in ("alpha_process", "alpha_result"):
        own = getattr(start, name)
        ladders[name] = sorted({own, *(round(f * (own or getattr(Settings(), name)), 6) for f in _FACTORS)})
    loss = cache(lambda tried: validation.loss(bank, tried))
    with progress("Tuning K and strengths", len(ladders)) as bar:
        for name, ladder in ladders.items():
            rungs = [settings.replace(**{name: value}) for value in ladder]
            settings = _descend(rungs, rungs.index(settings), loss)
            bar.update()
    return bank.derive(settings=settings)


def _descend(rungs: Sequence[Settings], at: int, loss: Callable[[Settings], float]) -> Settings:
    while True:
        best = min((n for n in (at, at - 1, at + 1) if 0 <= n < len(rungs)), key=lambda n: loss(rungs[n]))
        if best == at:
            return rungs[at]
        at = best


def confirm(shop: Workshop, bank: Contents, validation: HeldOut) -> Contents:
    """Solves the held-out problems for real, raises the threshold if that does better, and notes the outcome."""
    problems = [reading.lesson.problem for reading in validation.readings]
    if not all(problem.answer for problem in problems):
        return bank
    plain = shop.solved(None, problems, "Validating (native)")
    right = shop.solved(LocalBank(bank), problems, "Validating (bank)")

    # A stricter threshold hands the least familiar problems back to the plain model. Both outcomes are known,
    # so only a threshold that promises more than chance would is worth a run.
    similarities = validation.retrieve(bank)[1][validation.first]
    thresholds = [
        t for t in np.quantile(similarities, [0.1, 0.25, 0.5]).tolist() if t > bank.manifest.settings.threshold
    ]
    promised = {t: compare(right, np.where(similarities >= t, right, plain).tolist()) for t in thresholds}
    if promising := [t for t, paired in promised.items() if paired.difference > 0 and paired.p_value < 0.2]:
        threshold = max(promising, key=lambda t: promised[t].difference)
        stricter = bank.derive(settings=bank.manifest.settings.replace(threshold=threshold))
        if sum(tried := shop.solved(LocalBank(stricter), problems, "Validating (stricter)")) > sum(right):
            bank, right = stricter, tried

    notes = outcome_notes(plain, right)
    _log.info("On the problems used for tuning: %s", notes["validation"])
    return bank.derive(origin={**bank.manifest.origin, **notes})


def held_out_notes(shop: Workshop, bank: Contents, problems: Sequence[Problem]) -> dict[str, str]:
    """How the bank does on these problems against the plain model, as notes for its origin."""
    plain = shop.solved(None, problems, "Validating (native)")
    return outcome_notes(plain, shop.solved(LocalBank(bank), problems, "Validating (bank)"))


def held_out_outcome(shop: Workshop, bank: Contents, problems: Sequence[Problem]) -> str:
    """The same, in words alone."""
    return held_out_notes(shop, bank, problems)["validation"]
