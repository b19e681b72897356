"""Flags that override a bank's own settings."""

from dataclasses import dataclass

import click

from rlc_cli.options import bundle


@dataclass(frozen=True)
class Overrides:
    top_k: int | None
    threshold: float | None
    temperature: float | None
    alpha_process: float | None
    alpha_result: float | None


override_options = bundle(
    "overrides",
    Overrides,
    click.option("--top-k", type=int, help="Entries aggregated. Default, as for the next four: the bank's."),
    click.option("--threshold", type=float, help="The least best similarity for a correction."),
    click.option("--temperature", type=float, help="Of the softmax over retrieved entries."),
    click.option("--alpha-process", type=float, help="The strength of the process vector."),
    click.option("--alpha-result", type=float, help="The strength of the result vector."),
)
