"""Problems by name. A source is one of these, and may end in a range of rows, as in `gsm8k:train[:500]`:

train.csv                       a file
gsm8k, gsm8k:train              a benchmark, and its split
math500=copy.jsonl              a benchmark, from a local file or folder
owner/name[:config][:split]     any data set on the hub, or a folder laid out like one
"""

import dataclasses
import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rlc_evaluator.benchmarks import BENCHMARKS, STRONG, USUAL, WEAK, Benchmark, find_benchmark
from rlc_evaluator.fields import field_names, wanted_fields
from rlc_evaluator.problems import Problem, layout_for, problems_with_rows
from rlc_evaluator.rows import Layout, Row, Table, read_table
from rlc_evaluator.rows.hub import hub_table
from rlc_evaluator.rows.row import plain_name
from rlc_evaluator.shapes import Shaped, shape, tell_assumed
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest

_log = logging.getLogger(__name__)

_RANGE = re.compile(r"(.+)\[(-?\d+)?:(-?\d+)?\]")
_DATA_SET = re.compile(r"(.+?)(?:(?::([\w.-]+))?:([\w.-]+))?", re.DOTALL)
_FILE_SUFFIXES = {".jsonl", ".json", ".ndjson", ".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".xls", ".gz"}


@dataclass(frozen=True)
class ProblemSet:
    """`name` is for reports. `readings` say how each source was understood.

    `instruction` and `strengths` (process, result) are a benchmark's; with several sources, those that all share.
    The system turn that all of a file's rows have is an instruction too, and each problem keeps it as its own.
    `rows` has each problem's row, if the layout names fields that the caller reads itself.
    """

    name: str
    problems: list[Problem]
    instruction: str | None = None
    strengths: tuple[float, float] | None = None
    readings: tuple[str, ...] = ()
    rows: tuple[Row, ...] = ()

    def overrides(self, bank: Manifest | None, **given: float | str | None) -> dict[str, Any]:
        """A Corrector's keywords for these problems: what is `given`, and the benchmark's where that is None.

        The instruction goes to the plain model and, with the paper's strengths, to a bank of the paper's recipe.
        A fitted or tuned bank keeps the prompt and strengths that were chosen for it.
        """
        ours: dict[str, Any] = {}
        if self.instruction and (bank is None or _as_in_the_paper(bank)):
            ours["system_prompt"] = self.instruction
        if self.strengths and bank and _as_in_the_paper(bank):
            ours["alpha_process"], ours["alpha_result"] = self.strengths
        return given | {name: value for name, value in ours.items() if given.get(name) is None}

    def under(self, system_prompt: str | None) -> "ProblemSet":
        """A system prompt that the user gives takes the place of the one that all rows share."""
        if system_prompt is None or not self.instruction:
            return self
        return dataclasses.replace(self, problems=[each.without_system(self.instruction) for each in self.problems])

    def with_strengths(self, built: Contents) -> Contents:
        """A new bank of the paper's recipe, with this benchmark's strengths as its defaults."""
        if not self.strengths or not _as_in_the_paper(built.manifest) or built.manifest.parent:
            return built
        process, result = self.strengths
        return built.derive(settings=built.manifest.settings.replace(alpha_process=process, alpha_result=result))


def _as_in_the_paper(bank: Manifest) -> bool:
    """Built by its recipe, with strengths that nobody has chosen since."""
    strengths = bank.settings.alpha_process, bank.settings.alpha_result
    return (
        bank.origin.get("recipe") == "paper" and "validation" not in bank.origin and strengths in (WEAK, USUAL, STRONG)
    )


def load_problems(
    sources: str | Path | Sequence[str | Path],
    layout: Layout | None = None,
    *,
    limit: int | None = None,
    training: bool = False,
) -> ProblemSet:
    """The first `limit` problems of the sources, one after another.

    For `training`, a name without a split means its training split, and a benchmark's test problems draw a warning.
    """
    listed = [sources] if isinstance(sources, str | Path) else sources
    parts = [_load(str(source), layout or Layout(), training) for source in listed]
    instructions, strengths = {part.instruction for part in parts}, {part.strengths for part in parts}
    return ProblemSet(
        " + ".join(part.name for part in parts),
        [problem for part in parts for problem in part.problems][:limit],
        instructions.pop() if len(instructions) == 1 else None,
        strengths.pop() if len(strengths) == 1 else None,
        tuple(reading for part in parts for reading in part.readings),
        tuple(row for part in parts for row in part.rows)[:limit],
    )


def _load(source: str, layout: Layout, training: bool) -> ProblemSet:
    if not _exists(source) and (ranged := _RANGE.fullmatch(source)):
        whole = _load(ranged[1], layout, training)
        start, stop = (int(bound) if bound else None for bound in ranged.groups()[1:])
        if not (problems := whole.problems[start:stop]):
            raise InvalidInput(f"{source} is empty: {whole.name} has {len(whole.problems)} problems")
        name = whole.name + source[ranged.end(1) :]
        return dataclasses.replace(whole, name=name, problems=problems, rows=whole.rows[start:stop])

    named, _, copy = source.partition("=")
    benchmark = None if _is_file(source) else find_benchmark(named.partition(":")[0])
    if benchmark:
        name, table = _benchmark_table(benchmark, named.partition(":")[2], copy, layout, training)
    elif _is_file(source):
        name, table = Path(source).name, read_table(_path(source), wanted_fields(layout), layout)
    else:
        name, table = _data_set_table(source, training)
    shaped = shape(benchmark.mend(table.rows) if benchmark else table.rows, layout)
    if not (pairs := problems_with_rows(shaped)):
        raise InvalidInput(f"{source} has no rows")
    problems, rows = [problem for problem, _ in pairs], tuple(row for _, row in pairs if layout.own_fields)
    count = f"{len(problems)} problem{'s' * (len(problems) > 1)}"
    reading = f"{name}: {count}; {', '.join(table.form)}; {_fields_used(shaped)}"
    if benchmark:
        return ProblemSet(name, problems, benchmark.instruction, benchmark.strengths, (reading,), rows)
    tell_assumed(shaped, name)
    return ProblemSet(name, problems, shaped.system_prompt, readings=(reading,), rows=rows)


def _benchmark_table(benchmark: Benchmark, split: str, copy: str, layout: Layout, training: bool) -> tuple[str, Table]:
    if copy and not _is_folder(copy):
        table = read_table(_path(copy), wanted_fields(layout), layout)
        name = f"{benchmark.name}{':' * bool(split)}{split}={Path(copy).name}"
        split = split or benchmark.training or benchmark.split  # which one a file holds, only the user knows
    else:
        split = split or (training and benchmark.training) or benchmark.split
        table, _ = hub_table(_folder(copy) if copy else benchmark.hub_id, benchmark.config, split, benchmark.name)
        name = f"{benchmark.name}:{split}"
    if training and split != benchmark.training:
        _log.warning("warning: %s is a test set; what learns from it can't be judged on it", name)
    return name, table


def _data_set_table(source: str, training: bool) -> tuple[str, Table]:
    parsed = _DATA_SET.fullmatch(source)
    where, config, split = parsed.groups() if parsed and not _exists(source) else (source, None, None)
    label = where
    if _is_folder(where):
        where, label = _folder(where), _path(where).resolve().name
    elif not re.fullmatch(r"\w[\w.-]*/[\w.-]+", where) or Path(where).suffix.lower() in _FILE_SUFFIXES:
        raise InvalidInput(
            f"can't read {source}: there is no such file, and it is neither a data set's OWNER/NAME "
            f"nor one of the benchmarks {', '.join(BENCHMARKS)}"
        )
    name = f"{where}:{config}" if config else where
    table, split = hub_table(where, config, split, name, training)
    return ":".join(filter(None, (label, config, split))), table


def _fields_used(shaped: Shaped) -> str:
    row, layout, said = shaped.rows[0], shaped.layout, []
    for field, names in field_names(layout_for(row, layout)).items():
        if name := next((name for name in names if row.has([name])), None):
            stored = next((key for key in row.fields if plain_name(key) == plain_name(name)), name)
            said.append(f"{field} from {stored.strip()!r}")
    return ", ".join(said)


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))  # noqa: PTH111 (Path's raises for an unknown user)


def _folder(text: str) -> str:
    """As `datasets` needs it: to that, "." has no name, and "csv" is one of its readers."""
    path = _path(text)
    return str(path if len(path.parts) > 1 and path.name != ".." else path.resolve())


def _exists(text: str) -> bool:
    return bool(text) and os.path.exists(_path(text))  # noqa: PTH110 (Path's raises for a name that is too long)


def _is_folder(text: str) -> bool:
    return _exists(text) and _path(text).is_dir()


def _is_file(text: str) -> bool:
    """Pipes too."""
    return _exists(text) and not _path(text).is_dir()
