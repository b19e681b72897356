"""Groups of options that several commands share. Each group reaches its command as one value."""

import dataclasses
import functools
import json
from collections.abc import Callable, Collection
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def bundle(name: str, kind: Any, *options: Decorator) -> Decorator:
    """Adds `options` to a command, and passes them as the argument `name`: a dataclass with a field for each.

    A field that has no option keeps its default.
    """

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def bundled(**given: Any) -> Any:
            value = kind(
                **{field.name: given.pop(field.name) for field in dataclasses.fields(kind) if field.name in given}
            )
            return command(**given, **{name: value})

        decorated: Callable[..., Any] = bundled
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate


def pairs_option(flag: str, name: str, purpose: str, reserved: Collection[str] = ()) -> Decorator:
    """A repeatable KEY=VALUE, which reaches the command as a dict."""

    def parse(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
        pairs = {}
        for text in given:
            key, equals, value = text.partition("=")
            if not equals or not (key := key.strip().lstrip("-").replace("-", "_")) or key in reserved:
                raise click.BadParameter(f"{text!r} is not KEY=VALUE")
            try:
                pairs[key] = json.loads(value.lower() if value in ("True", "False") else value)
            except ValueError:
                pairs[key] = value
        return pairs

    told = f"{purpose}; the value is JSON or text. Repeatable."
    return click.option(flag, name, multiple=True, callback=parse, metavar="KEY=VALUE", help=told)
