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

    With --engine vllm, it tries the plugin for `vllm serve`, and no gradients.
    It exits with 1 if decoding is not exact, or if values can't be fitted.
    """
    (_check_vllm if host.engine == "vllm" else _check_transformers)(host, as_json)


def _check_vllm(host: Host, as_json: bool) -> None:
    from rlc_client.engines.vllm.plugin.checking import BATCH, check_model

    found = check_model(host.model, host.device, host.dtype, host.trust_remote_code, dict(host.engine_options))
    cost = f"{found.cost:.2f} times the plain model's time if all are corrected, {found.idle_cost:.2f} if none is"
    rows = [
        ("Model", found.model),
        ("Path", found.path),
        ("Decoding", _verdict(found.exact, found.error, found.tolerance)),
        ("Cost", f"{cost}, at {found.tokens_a_second:.0f} tokens a second in a batch of {BATCH}"),
    ]
    report(as_json, {**dataclasses.asdict(found), "exact": found.exact}, table(rows, left=(0, 1)))
    if not found.exact:
        raise click.exceptions.Exit(1)


def _check_transformers(host: Host, as_json: bool) -> None:
    from rlc_builder.checking import check_model

    decoder = host.load()
    anatomy, found = decoder.anatomy, check_model(decoder)
    where = f"{str(anatomy.dtype).removeprefix('torch.')} on {anatomy.device}"
    rows = [
        ("Model", f"{type(anatomy.core).__name__}, {anatomy.num_layers} blocks of width {anatomy.width}, {where}"),
        ("Path", f"{found.path}: {found.reason}" if found.reason else found.path),
        ("Decoding", _verdict(found.exact, found.error, found.tolerance)),
        ("Gradients", f"NOT SOUND: {found.gradient_fault}" if found.gradient_fault else "sound"),
        ("Cost", f"{found.cost:.2f} times the plain model's time, at {found.tokens_a_second:.0f} tokens a second"),
    ]
    report(as_json, {**dataclasses.asdict(found), "exact": found.exact}, table(rows, left=(0, 1)))
    if not found.exact or found.gradient_fault:
        raise click.exceptions.Exit(1)


def _verdict(exact: bool, error: float, tolerance: float) -> str:
    verdict = "exact" if exact else "NOT EXACT"
    return f"{verdict}: its error is {error:.2g} of a correction's effect, and may be {tolerance}"


COMMANDS = (check,)
