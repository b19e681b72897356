"""What `rlc teach` and `rlc forget` share: one question in place of a file, and the tag that was left behind."""

import textwrap
from typing import TYPE_CHECKING

import click

from rlc_cli.options.source import Source
from rlc_cli.shell import note

if TYPE_CHECKING:
    from rlc_proto.manifest import Manifest

question_option = click.option("--question", help="One question, in place of --problems.")


def check_one(source: Source, question: str | None) -> None:
    if bool(source.names) == bool(question):
        raise click.UsageError("give either --problems or --question")


def shortened(question: str) -> str:
    return textwrap.shorten(question, 200) if " " in question[:150] else question[:200]


def tell_tag(address: str, made: "Manifest") -> None:
    from rlc_proto.address import LATEST, Address

    label = Address.parse(address).version
    if isinstance(label, str) and label not in (LATEST, *made.tags):
        note(f"Tag {label} stays where it is; `rlc-bank tag {made.address} {label}` gives its hosts this version")
