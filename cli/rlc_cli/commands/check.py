"""`rlc check`."""

import dataclasses

import click

from rlc_cli.options.model import Host, model_options
from rlc_cli.shell import json_option, report, table


@click.command()
@model_options
@json_option
def check(host: Host, as_json: bool) -> None:
    """Try a model on this machine: is decoding exact, are gradients sound, and what does correction cost?

    It exits with 1 if decoding is not exact, or if values can't be fitted.
    """
    from rlc_builder.checking import check_model

    decoder = host.load()
    anatomy, found = decoder.anatomy, check_model(decoder)
    where = f"{str(anatomy.dtype).removeprefix('torch.')} on {anatomy.device}"
    error = f"its error is {found.error:.2g} of a correction's effect, and may be {found.tolerance}"
    rows = [
        ("Model", f"{type(anatomy.core).__name__}, {anatomy.num_layers} blocks of width {anatomy.width}, {where}"),
        ("Path", f"{found.path}: {found.reason}" if found.reason else found.path),
        ("Decoding", f"{'exact' if found.exact else 'NOT EXACT'}: {error}"),
        ("Gradients", f"NOT SOUND: {found.gradient_fault}" if found.gradient_fault else "sound"),
        ("Cost", f"{found.cost:.2f} times the plain model's time, at {found.tokens_a_second:.0f} tokens a second"),
    ]
    report(as_json, {**dataclasses.asdict(found), "exact": found.exact}, table(rows, left=(0, 1)))
    if not found.exact or found.gradient_fault:
        raise click.exceptions.Exit(1)


COMMANDS = (check,)
