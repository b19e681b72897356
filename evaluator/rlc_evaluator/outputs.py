"""Models' outputs with their golds, from rows such as {"output": "... so \\boxed{17}", "answer": "17"}."""

import logging
import re
from pathlib import Path

from rlc_evaluator.fields import field_names
from rlc_evaluator.problems import gold_in, required
from rlc_evaluator.rows import Layout, read_table

_log = logging.getLogger(__name__)

_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # in text captured from a terminal

OUTPUT = ("output", "response", "completion", "prediction", "model_output", "generation")


def read_outputs(path: str | Path, layout: Layout, output_field: str | None = None) -> list[tuple[str, str]]:
    """(output, gold) of each row. An empty output is a wrong answer; a missing one is a wrong file."""
    names = (output_field,) if output_field else OUTPUT
    rows = read_table(path, [names, field_names(layout)["answer"]], layout).rows
    outputs = [row.get(names) if row.has(names) else required(row, names, "output") for row in rows]
    pairs = [(_COLOUR.sub("", output), gold_in(row, layout)[0]) for output, row in zip(outputs, rows, strict=True)]
    if empty := [row.place for output, row in zip(outputs, rows, strict=True) if not output]:
        _log.warning("%s: an empty output counts as wrong (%d in all)", empty[0], len(empty))
    return pairs
