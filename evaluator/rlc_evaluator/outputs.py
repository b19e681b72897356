"""Models' outputs with their golds, from rows such as {"output": "... so \\boxed{17}", "answer": "17"}."""

import logging
import re
from pathlib import Path

from rlc_client.method.tool_calls import write_reply
from rlc_evaluator.chats.messages import read_turns, reply_messages
from rlc_evaluator.fields import QUESTION, field_names
from rlc_evaluator.problems import Problem, gold_in, required
from rlc_evaluator.rows import Layout, Names, Row, read_table
from rlc_evaluator.shaped import text_in, value_in, with_fields
from rlc_proto.errors import InvalidInput

_log = logging.getLogger(__name__)

_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # in text captured from a terminal

OUTPUT = ("output", "response", "completion", "prediction", "model_output", "generation")


def read_outputs(path: str | Path, layout: Layout, output_field: str | None = None) -> list[tuple[str, str]]:
    """(output, gold) of each row."""
    return [(output, problem.answer) for output, problem in read_cases(path, layout, output_field)]


def read_cases(path: str | Path, layout: Layout, output_field: str | None = None) -> list[tuple[str, Problem]]:
    """Each output with its gold, and its question if the row has one.

    An empty output is a wrong answer; a missing one is a wrong file.
    """
    names = (output_field,) if output_field else OUTPUT
    rows = read_table(path, [names, field_names(layout)["answer"]], layout).rows
    rows = [_unwrapped(row, [*names, *field_names(layout)["answer"]]) for row in rows]
    outputs = [row.get(names) if row.has(names) else required(row, names, "output") for row in rows]
    problems = [Problem(text_in(row, QUESTION), gold_in(row, layout)[0]) for row in rows]
    if empty := [row.place for output, row in zip(outputs, rows, strict=True) if not output]:
        _log.warning("%s: an empty output counts as wrong (%d in all)", empty[0], len(empty))
    return [(_COLOUR.sub("", output), problem) for output, problem in zip(outputs, problems, strict=True)]


def _unwrapped(row: Row, names: Names) -> Row:
    """A field that holds the assistant's message becomes its text and calls."""
    try:
        replies = {name: read_turns(reply_messages(value_in(row, name))) for name in names}
    except InvalidInput as fault:
        raise row.fault(f"its output or answer {fault}") from None
    return with_fields(
        row, {name: write_reply(each[-1].text, each[-1].calls) for name, each in replies.items() if each}
    )
