"""--schema and --tool-choice: constrained decoding."""

import json
from pathlib import Path
from typing import Any

import click


def _read(_context: click.Context, _option: click.Parameter, path: Path | None) -> dict[str, Any] | None:
    if path is None:
        return None
    try:
        schema = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise click.BadParameter(f"can't read {path} as JSON: {error}") from None
    if not isinstance(schema, dict):
        raise click.BadParameter(f"{path} must hold a JSON Schema, which is an object")
    # As OpenAI's API has it. Taken for a schema, these wrappers would allow any JSON at all.
    wrapped = schema.get("json_schema", schema)
    inner = wrapped.get("schema") if isinstance(wrapped, dict) else None
    return inner if isinstance(inner, dict) else schema


schema_option = click.option(
    "--schema",
    type=click.Path(path_type=Path, dir_okay=False),
    callback=_read,
    help="A file with a JSON Schema, which every answer is held to.",
)
tool_choice_option = click.option(
    "--tool-choice",
    default="auto",
    metavar="CHOICE",
    help="`required`, or a tool's name: every answer is a valid call of its problem's tools.",
)
