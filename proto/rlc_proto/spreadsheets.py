"""Cells of a CSV file that no spreadsheet runs as a formula."""

import json
import re
from typing import Any

FORMULA = re.compile(r"'*(?:\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n])")
"""How text starts that a spreadsheet would run. One more apostrophe in front keeps it text."""


def safe_cell(value: Any) -> str:
    """Anything but text is written as JSON. The readers of problem files take the apostrophe off again."""
    text = "" if value is None else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return f"'{text}" if FORMULA.match(text) and not re.fullmatch(r"-[0-9]+(\.[0-9]+)?", text) else text
