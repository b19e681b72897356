"""The paper's tables, from a reproduction's results. Each row has our figures and, if there are any, the paper's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

from rlc_builder.reproduction.config import AVERAGE, DEVELOPMENT
from rlc_builder.reproduction.published import Published
from rlc_client.method.routers import THRESHOLD
from rlc_evaluator.runs import Attempt
from rlc_evaluator.statistics import Paired, compare

Figures = dict[str, dict[str, float]]
"""By benchmark, then by measure."""


@dataclass
class Results:
    """`attempts[arm][benchmark]`. `names` are the arms' in print, and `banks` the addresses that they used.

    `cautions` hold for all tables, and `notes[table]` for one.
    """

    attempts: dict[str, dict[str, Sequence[Attempt]]] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    notes: dict[str, list[str]] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    banks: dict[str, str] = field(default_factory=dict)

    def add(self, arm: str, benchmark: str, attempts: Sequence[Attempt]) -> None:
        self.attempts.setdefault(arm, {})[benchmark] = attempts

    def note(self, table: str, text: str) -> None:
        if text not in self.notes.setdefault(table, []):
            self.notes[table].append(text)


class _Plan(NamedTuple):
    title: str
    measures: tuple[str, ...]
    arms: tuple[str, ...]


PLANS = {
    "main": _Plan(
        "Main results",
        ("accuracy", "tokens"),
        ("native", "large", "rebalance", "pds", "steer", "glimprouter", "rlc", "prefill-only", "decode-only"),
    ),
    "router": _Plan("The router", ("accuracy", "routed", "interventions"), ("native", "bank", "rlc")),
    "mean-value": _Plan("The mean value", ("accuracy", "tokens"), ("rlc", "mean-value")),
    "layers": _Plan("The layer", ("accuracy",), ()),
    "transfer": _Plan("Transfer", ("accuracy", "tokens", "interventions"), ("target", "transferred", "own", "back")),
    "time": _Plan("Time", ("seconds",), ("native", "rlc", "large")),
    "feedback": _Plan("Direct feedback", ("accuracy", "small", "api", "total"), ("teacher", "rlc")),
}
_MEASURES = {
    "accuracy": ("accuracy in %", 2),
    "tokens": ("tokens", 0),
    "routed": ("% sent to the bank", 0),
    "interventions": ("corrected steps, where it was sent", 1),
    "seconds": ("seconds a problem", 2),
    "small": ("the model's tokens", 0),
    "api": ("the teacher's", 0),
    "total": ("both", 0),
}
_PLAIN = ("native", "own", "target")


@dataclass(frozen=True)
class TableRow:
    """`against` compares it with the plain run of the same model, over the problems of all benchmarks together."""

    arm: str
    name: str
    ours: Figures
    paper: Figures
    against: Paired | None


@dataclass(frozen=True)
class Table:
    title: str
    measures: Sequence[str]
    columns: Sequence[str]
    rows: Sequence[TableRow]
    notes: Sequence[str]

    @property
    def caption(self) -> str:
        return f"{self.title}: {' / '.join(_MEASURES[measure][0] for measure in self.measures)}"

    def cells(self) -> list[list[str]]:
        """The head, then a line for each row and one for the paper's figures below it."""
        compared = "accuracy" in self.measures and any(row.against for row in self.rows)
        lines = [["", *self.columns, *["Against plain (95%), p"] * compared]]
        for row in self.rows:
            for name, figures, paired in ((row.name, row.ours, row.against), ("  paper", row.paper, None)):
                if figures:
                    shown = [self._cell(figures.get(column, {})) for column in self.columns]
                    lines.append([name, *shown, *[_difference(paired)] * compared])
        return lines

    def markdown(self) -> str:
        head, *body = ("| " + " | ".join(_escaped(cell.strip()) for cell in line) + " |" for line in self.cells())
        rule = "|---" + "|--:" * (len(self.cells()[0]) - 1) + "|"
        grid = ["\n".join([head, rule, *body])] if body else []
        return "\n\n".join([f"## {self.caption}", *grid, *map(_escaped, self.notes)])

    def _cell(self, figures: Mapping[str, float]) -> str:
        shown = (f"{figures[each]:.{_MEASURES[each][1]}f}" if each in figures else "-" for each in self.measures)
        return " / ".join(shown) if figures else ""


def routed(attempt: Attempt) -> bool:
    """Whether its problem goes to the bank. Without a router, all do."""
    return attempt.answer.bank_probability is None or attempt.answer.bank_probability >= THRESHOLD


def make_table(name: str, results: Results, paper: Published) -> Table:
    title, measures, arms = PLANS[name]
    notes = list(results.notes.get(name, ()))
    if name == "layers":
        return Table(title, measures, [DEVELOPMENT], list(_layer_rows(results, paper)), notes)
    benchmarks = [label for label in results.attempts["native"] if label != DEVELOPMENT]
    rows = []
    for arm in (arm for arm in arms if arm in results.attempts):
        ours = {label: _measure(results, arm, label, measures) for label in benchmarks}
        theirs = {label: _published(paper, arm, label, measures) for label in paper.benchmarks}
        beside = {label: _published(paper, arm, label, measures) for label in benchmarks} | {AVERAGE: _mean(theirs)}
        beside = {label: figures for label, figures in beside.items() if figures}
        against = _against(results, arm, benchmarks)
        rows.append(TableRow(arm, results.names.get(arm, arm), ours | {AVERAGE: _mean(ours)}, beside, against))
    return Table(title, measures, [*benchmarks, AVERAGE], rows, notes)


def markdown(tables: Sequence[Table], cautions: Sequence[str]) -> str:
    return "\n\n".join(["# Reproduction", *map(_escaped, cautions), *(table.markdown() for table in tables)]) + "\n"


def _layer_rows(results: Results, paper: Published) -> Iterator[TableRow]:
    for arm, attempts in results.attempts.items():
        if DEVELOPMENT in attempts and arm != "rlc":
            theirs = paper.layers.get(arm.removeprefix("block "))
            ours = {DEVELOPMENT: _measure(results, arm, DEVELOPMENT, ("accuracy",))}
            beside = {} if theirs is None else {DEVELOPMENT: {"accuracy": theirs}}
            yield TableRow(arm, results.names.get(arm, arm), ours, beside, _against(results, arm, [DEVELOPMENT]))


def _measure(results: Results, arm: str, benchmark: str, measures: Sequence[str]) -> dict[str, float]:
    attempts = results.attempts[arm][benchmark]
    decided = attempts if arm == "bank" else results.attempts["rlc"][benchmark]
    sent = [] if arm in _PLAIN else [each for each, route in zip(attempts, decided, strict=True) if routed(route)]
    tokens = fmean(len(each.answer.token_ids) for each in attempts)
    small = tokens + fmean(each.usage.discarded_tokens for each in attempts)
    api = fmean(each.teacher_tokens for each in attempts)
    figures = {
        "accuracy": 100 * fmean(each.grade.correct for each in attempts),
        "tokens": tokens,
        "routed": 100 * len(sent) / len(attempts),
        "seconds": fmean(each.seconds for each in attempts),
        "small": small,
        "total": small + api,
        **({"api": api} if arm == "teacher" else {}),
        **({"interventions": fmean(each.answer.interventions for each in sent)} if sent else {}),
    }
    return {measure: figures[measure] for measure in measures if measure in figures}


def _published(paper: Published, arm: str, benchmark: str, measures: Sequence[str]) -> dict[str, float]:
    return {each: figure for each in measures if (figure := paper.figure(arm, each, benchmark)) is not None}


def _mean(figures: Figures) -> dict[str, float]:
    """Every benchmark weighs the same, as in the paper."""
    measures = dict.fromkeys(measure for each in figures.values() for measure in each)
    return {measure: fmean(each[measure] for each in figures.values() if measure in each) for measure in measures}


def _against(results: Results, arm: str, benchmarks: Sequence[str]) -> Paired | None:
    if arm in _PLAIN:
        return None
    plain, own = (
        [each.grade.correct for label in benchmarks for each in results.attempts[name][label]]
        for name in ("target" if arm == "transferred" else "native", arm)
    )
    return compare(plain, own)


def _difference(paired: Paired | None) -> str:
    if not paired:
        return ""
    low, high = paired.interval
    return f"{100 * paired.difference:+.1f} ({100 * low:+.1f}, {100 * high:+.1f}), {paired.p_value:.2g}"


def _escaped(text: str) -> str:
    """Names come from users' configs, and stay text in Markdown."""
    return "".join(f"\\{character}" if character in "\\|<[*`" else character for character in " ".join(text.split()))


Row = TableRow
"""Its released name."""
