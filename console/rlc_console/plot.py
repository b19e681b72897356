"""Counts over time, laid out for the plots of the Versions page. Places are percentages, so any width fits."""

import time
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from rlc_client.banks.answers import Answers
from rlc_console.wording import moment
from rlc_proto.answers import AnswerCount

_FEWEST_SPANS = 12


class Period(NamedTuple):
    """It has so many `spans`, each of so many `seconds`. `form` writes a span's start."""

    title: str
    seconds: int
    spans: int
    form: str


PERIODS = {
    "minute": Period("1 hour", 60, 60, "%H:%M"),
    "hour": Period("2 days", 3600, 48, "%a %H:%M"),
    "day": Period("30 days", 86400, 30, "%d %b"),
}


class Point(NamedTuple):
    """`x` is a span's middle. `rate` is the share of answers in which the bank stepped in, in percent."""

    x: float
    label: str
    counted: AnswerCount
    rate: float


class Plot(NamedTuple):
    """`by` names its period. `step` is a span's width, and `most` the top of the ratings' scale."""

    by: str
    points: list[Point]
    lines: list[tuple[Point, Point]]
    ticks: list[tuple[float, str]]
    step: float
    most: int
    total: AnswerCount


def plot_of(answers: Answers, bank: str, by: str) -> Plot:
    """Without a known `by`, the shortest period that shows all of the last 30 days' answers."""
    names = [by] if by in PERIODS else [*PERIODS][::-1]
    plots = [_plot(answers, bank, name) for name in names]
    return [each for each in plots if each.total.answers >= plots[0].total.answers][-1]


def total_of(counts: Sequence[AnswerCount]) -> AnswerCount:
    sums = (sum(getattr(each, name) for each in counts) for name in ("answers", "hits", "good", "bad"))
    return AnswerCount(0, "", next(sums), next(sums), next(sums), next(sums))


def _plot(answers: Answers, bank: str, by: str) -> Plot:
    _, seconds, spans, form = PERIODS[by]
    end = (time.time() // seconds + 1) * seconds
    counts = [each for each in answers.counts(bank, by, since=end - spans * seconds) if each.answers]
    if counts:  # it begins with the first answers
        spans = max(_FEWEST_SPANS, round((end - counts[0].start) / seconds))
    first, step = end - spans * seconds, 100 / spans

    def place(start: float) -> tuple[float, str]:
        return round(min((start - first) / seconds + 0.5, spans - 0.5) * step, 2), f"{moment(start):{form}}"

    points = [Point(*place(each.start), each, round(100 * each.hits / each.answers, 1)) for each in counts]
    ticks = [place(first + seconds * at) for at in (0, spans // 2, spans - 1)]
    most = max([1, *(each.good + each.bad for each in counts)])
    return Plot(by, points, [*pairwise(points)], ticks, step, most + most % 2, total_of(counts))
