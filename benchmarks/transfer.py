"""Moves a bank to another model by `align` and by `replay`, and compares both with one of its format, built there.

Target: the better method keeps 80% of the built bank's gain over the plain model. Banks that exist are not made
again, and answers are cached, so a stopped run goes on where it was. Flags after `--` go to every `rlc` command.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np

from rlc_cli.shell import table
from rlc_evaluator.statistics import compare

TARGET = 0.8
_RESAMPLES = 10_000


def run(command: str, *arguments: object) -> str:
    line = [sys.executable, "-m", f"rlc_cli.{command}", *map(str, arguments), "--json"]
    return subprocess.run(line, stdout=subprocess.PIPE, text=True, check=True).stdout


def kept(plain: list[bool], built: list[bool], moved: list[bool]) -> tuple[float, float, float]:
    """The moved bank's gain over the built one's, and its 95% interval from resampling the problems."""
    gains = np.array([built, moved], int) - np.array(plain, int)
    draws = np.random.default_rng(0).integers(len(plain), size=(_RESAMPLES, len(plain)))
    whole, part = gains[:, draws].sum(axis=2)
    if np.quantile(whole, 0.025) <= 0:
        raise click.ClickException("the built bank shows no clear gain, so a share of it means nothing")
    low, high = np.quantile(part / np.maximum(whole, 1), [0.025, 0.975])
    return gains[1].sum() / gains[0].sum(), low, high


@click.command()
@click.argument("address")
@click.option("--to", "model", required=True, help="The target model.")
@click.option("--train", required=True, help="The problems that the bank was built from.")
@click.option("--test", required=True)
@click.option("--prefix", default="moved", help="The three banks are PREFIX-built, PREFIX-align and PREFIX-replay.")
@click.argument("flags", nargs=-1)
def main(address: str, model: str, train: str, test: str, prefix: str, flags: tuple[str, ...]) -> None:
    shown = json.loads(run("rlc_bank", "show", address))
    recipe = "best" if shown["encoder"] else "skills" if shown["skills"] else "stepwise"
    makers = {"built": ("build", "--model", model, "--problems", train, "--recipe", recipe)}
    makers |= {method: ("transfer", address, "--to", model, "--method", method) for method in ("align", "replay")}
    existing = {each["name"] for each in json.loads(run("rlc_bank", "list"))}
    right: dict[str, list[bool]] = {}
    for arm, maker in makers.items():
        if (name := f"{prefix}-{arm}") not in existing:
            run("rlc", *maker, "--name", name, *flags)
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder) / "answers.jsonl"
            run("rlc", "eval", "--model", model, "--problems", test, "--bank", name, "--out", out, *flags)
            rows = [json.loads(line) for line in out.read_text().splitlines()]
        right["plain"], right[arm] = (
            [row["correct"] for row in rows if row["arm"] == own] for own in ("native", "bank")
        )

    plain = right.pop("plain")
    shares = {arm: kept(plain, right["built"], right[arm]) for arm in ("align", "replay")}
    lines = [("arm", f"right of {len(plain)}", "against plain", "gain kept"), ("plain", sum(plain), "", "")]
    for arm, marks in right.items():
        share = "{:.0%} ({:.0%} to {:.0%})".format(*shares[arm]) if arm in shares else ""
        lines.append((arm, sum(marks), compare(plain, marks), share))
    print(table(lines, left=(0, 2, 3)))
    raise SystemExit(bool(max(share[0] for share in shares.values()) < TARGET))


if __name__ == "__main__":
    main()
