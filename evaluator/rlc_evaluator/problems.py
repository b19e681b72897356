"""Problems, and how they are read from rows such as {"question": "...", "solution": "48 - 31 = 17", "answer": "17"}."""

import json
import logging
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rlc_evaluator.choices import listed_choices, shuffled_choices, with_options
from rlc_evaluator.extraction import last_box
from rlc_evaluator.rows import Layout, MissingField, Names, Row, read_table
from rlc_evaluator.rows.row import Numeral, is_blank
from rlc_proto.errors import InvalidInput, first_line

_log = logging.getLogger(__name__)

QUESTION = ("question", "problem", "prompt", "query", "input", "questions", "problems")
ANSWER = (
    *("answer", "expected_answer", "target", "gold", "final_answer"),
    *("gold_answer", "correct_answer", "ground_truth", "answers"),
)
SOLUTION = ("solution", "reference_solution", "worked_solution", "solutions")
WANTED = ("output", "label")
"""The gold of a row that has neither an answer nor a solution."""


@dataclass(frozen=True)
class Problem:
    """`answer` is the gold. `solution` is a worked one, for the reference teacher and few-shot text."""

    question: str
    answer: str
    solution: str = ""


def read_problems(path: str | Path, layout: Layout | None = None) -> list[Problem]:
    """The problems in a file. `sources.load_problems` takes benchmarks' names too."""
    layout = layout or Layout()
    return problems_in(read_table(Path(path), wanted_fields(layout), layout).rows, layout)


def field_names(layout: Layout) -> dict[str, Names]:
    """For each field of a Problem, the names that it is looked for under."""
    given = layout.question_field, layout.answer_field, layout.solution_field
    usual = {"question": QUESTION, "answer": ANSWER, "solution": SOLUTION}
    return {field: (name,) if name else usual[field] for field, name in zip(usual, given, strict=True)}


def wanted_fields(layout: Layout) -> list[Names]:
    """What a header must have: a question, and something that holds the gold."""
    names = field_names(layout)
    golds = (*names["answer"], *names["solution"], *(() if layout.answer_field else WANTED))
    return [names["question"], (*golds, *names["question"]) if layout.unanswered == "keep" else golds]


def layout_for(row: Row, layout: Layout) -> Layout:
    """With the row's wanted output as its answer, if it needs that. Beside an instruction, its input is not all."""
    if layout.answer_field or row.has([*ANSWER, *field_names(layout)["solution"], "instruction"]):
        return layout
    return replace(layout, answer_field=next((name for name in WANTED if row.has([name])), None))


def problems_in(rows: Sequence[Row], layout: Layout) -> list[Problem]:
    """One for each row, in order. A row that gives none raises InvalidInput."""
    rows = _answered(rows, layout) if layout.unanswered == "skip" else rows
    rows = _usable(rows, layout) if layout.skip_bad_rows else rows
    problems = [_problem(row, layout) for row in rows]
    if layout.choices_field:
        options = listed_choices(rows, layout.choices_field, [problem.answer for problem in problems])
    elif any(row.has(["Incorrect Answer 1"]) for row in rows):
        options = shuffled_choices(rows, field_names(layout)["answer"])
    else:
        for name in ("choices", "options"):
            if rows and any(rows[0].values(name)):
                _log.warning("warning: %s: --choices-field %s would put its options to the model", rows[0].place, name)
        return problems
    return [
        Problem(with_options(problem.question, texts), letter, problem.solution)
        for problem, (texts, letter) in zip(problems, options, strict=True)
    ]


def _has_gold(row: Row, layout: Layout) -> bool:
    names = field_names(layout_for(row, layout))
    return not all(is_blank(value) for name in (*names["answer"], *names["solution"]) for value in row.values(name))


def _answered(rows: Sequence[Row], layout: Layout) -> Sequence[Row]:
    """If none is, all are kept, so that the first one raises."""
    kept = [row for row in rows if _has_gold(row, layout)]
    if 0 < len(kept) < len(rows):
        _log.warning("%d of %d rows have no answer, and are passed over", len(rows) - len(kept), len(rows))
    return kept or rows


def _usable(rows: Sequence[Row], layout: Layout) -> Sequence[Row]:
    """If none is, the fault is not with some rows: all are kept, so that the first one raises."""
    kept, faults = [], []
    for row in rows:
        try:
            _problem(row, layout)
            kept.append(row)
        except InvalidInput as fault:
            faults.append(fault)
    for each in faults if kept else ():
        _log.warning("warning: left out %s", each)
    return kept or rows


def _problem(row: Row, layout: Layout) -> Problem:
    layout = layout_for(row, layout)
    names = field_names(layout)
    question = required(row, names["question"], "question")
    if layout.unanswered == "keep" and not _has_gold(row, layout):
        return Problem(question, "")
    if layout.solution_field and not row.has(names["solution"]):
        required(row, names["solution"], "solution")
    gold, worked = gold_in(row, layout)
    return Problem(question, gold, row.get(names["solution"]) or worked)


def gold_in(row: Row, layout: Layout) -> tuple[str, str]:
    """(gold, the working that came with it). Without an answer, it is the one that the solution ends on."""
    names = field_names(layout)
    if structured := _structured(row, names["answer"], layout):
        return structured, ""
    answer = row.get(names["answer"])
    if not answer and not layout.answer_field:
        solution = row.get(names["solution"])
        answer = last_box(solution) or (solution if "####" in solution.rpartition("\n")[2] else "")
    gold, worked = split_gold(answer or required(row, names["answer"], "answer"))
    if not gold:
        raise row.fault("nothing follows '####' in its answer")
    return gold, worked


def _structured(row: Row, names: Names, layout: Layout) -> str:
    """A gold that is stored as an object, or with `json_golds` as any JSON, as its text. Otherwise empty."""
    value = next((value for name in names for value in row.values(name) if value not in (None, "")), None)
    # An object of lists is how data sets store several accepted answers, and a flag must pick one of those.
    record = isinstance(value, dict) and not (value and all(isinstance(item, list) for item in value.values()))
    if not record and not (layout.json_golds and isinstance(value, dict | list | bool)):
        return ""
    try:
        return json.dumps(_with_numbers(value), ensure_ascii=False, allow_nan=False).encode().decode()
    except (TypeError, ValueError, RecursionError) as error:
        raise row.fault(f"its answer can't be written as JSON: {first_line(error)}") from None


def _with_numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_numbers(item) for item in value]
    return json.loads(value) if isinstance(value, Numeral) else value


def required(row: Row, names: Names, field: str) -> str:
    try:
        return row.require(names)
    except MissingField as error:
        raise MissingField(f"{error}; --{field}-field names the one to read") from None


def split_gold(answer: str) -> tuple[str, str]:
    """(gold, worked solution) of an answer field. GSM8K's holds both: the working, then `#### 18`."""
    worked, marker, gold = answer.rpartition("####")
    if marker:
        return gold.strip(), re.sub(r"<<[^<>]*>>", "", worked).strip()
    return last_box(answer) or answer, ""


def same_text(question: str) -> str:
    """What two spellings of one question have in common."""
    return "".join(unicodedata.normalize("NFKC", question).casefold().split())


def worked_text(problem: Problem) -> str:
    """The worked solution as a model should write it: a blank line between steps, and a boxed answer last."""
    solution = split_gold(problem.solution)[1] or problem.solution
    # A line is a step only where the solution has no paragraphs and no LaTeX that might span lines.
    by_line = "\n\n" not in solution and "\\" not in solution
    steps = [step.strip() for step in solution.split("\n" if by_line else "\n\n") if step.strip()]
    if steps and re.match(r"(?i)(the )?(final )?answer( is\b|:)", steps[-1]):
        steps.pop()
    if not steps or last_box(steps[-1]) is None:
        steps.append(f"The answer is \\boxed{{{problem.answer}}}.")
    return "\n\n".join(steps)
