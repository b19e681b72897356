"""Paired statistics for two ways of answering the same problems."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy.stats import binomtest

LEVEL = 0.05
_Z = 1.959964
_Z_OF_POWER = 0.841621


@dataclass(frozen=True)
class Paired:
    """`rescued`: wrong in the baseline and right here; `destroyed`: the reverse. Differences are fractions."""

    rescued: int
    destroyed: int
    difference: float
    interval: tuple[float, float]
    p_value: float

    @property
    def gains(self) -> bool:
        return self.p_value < LEVEL and self.difference > 0

    @property
    def loses(self) -> bool:
        return self.p_value < LEVEL and self.difference < 0

    def __str__(self) -> str:
        low, high = (100 * bound for bound in self.interval)
        return f"{100 * self.difference:+.1f} points, 95% interval {low:+.1f} to {high:+.1f}, p = {self.p_value:.2g}"


def compare(baseline: Sequence[bool], other: Sequence[bool]) -> Paired:
    pairs = list(zip(baseline, other, strict=True))
    rescued, destroyed = pairs.count((False, True)), pairs.count((True, False))
    interval = paired_interval(rescued, destroyed, len(pairs))
    return Paired(rescued, destroyed, (rescued - destroyed) / len(pairs), interval, mcnemar(rescued, destroyed))


def mcnemar(rescued: int, destroyed: int) -> float:
    """The exact two-sided p: were the two alike, a problem on which they differ would go either way by chance."""
    return float(binomtest(rescued, rescued + destroyed).pvalue) if rescued + destroyed else 1.0


def paired_interval(rescued: int, destroyed: int, total: int) -> tuple[float, float]:
    """Agresti and Min's 95% interval: Wald's, with a half added to each of the four cells."""
    up, down, n = rescued + 0.5, destroyed + 0.5, total + 2
    centre, spread = (up - down) / n, _Z * math.sqrt(up + down - (up - down) ** 2 / n) / n
    return max(-1.0, centre - spread), min(1.0, centre + spread)


def detectable(paired: Paired, total: int) -> float:
    """The least true difference that a test of this size would find four times in five, as a fraction."""
    differing = (paired.rescued + paired.destroyed + 1) / (total + 2)
    return min(1.0, (_Z + _Z_OF_POWER) * math.sqrt(differing / total))


def verdict(subject: str, paired: Paired) -> str:
    if paired.gains:
        return f"{subject} helps: {paired}."
    if paired.loses:
        return f"{subject} does harm: {paired}."
    return f"There is no evidence that {subject[0].lower()}{subject[1:]} helps: {paired}."
