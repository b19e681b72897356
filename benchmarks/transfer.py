"""Moves a bank to another model by each method, and compares the results with a bank of its format, built there.

Target: one method keeps 90% of the built bank's gain over the plain model, for a third of its processor time. Banks
that exist are not made again, and answers are cached, so a stopped run goes on where it was. Each bank is made with an
empty cache, so that its time is all that a user would wait. Flags after `--` go to every `rlc` command.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np

from rlc_cli.shell import table
from rlc_client.folders import cache_folder
from rlc_evaluator.statistics import compare

LEAST_GAIN, MOST_TIME = 0.9, 1 / 3
METHODS = {
    "direct": ("--method", "direct"),
    "align": ("--method", "align"),
    "brief-replay": ("--method", "replay", "--epochs", "1"),
    "replay": ("--method", "replay"),
}
_RESAMPLES = 10_000


def run(command: str, *arguments: object, **variables: str) -> str:
    line = [sys.executable, "-m", f"rlc_cli.{command}", *map(str, arguments), "--json"]
    return subprocess.run(line, stdout=subprocess.PIPE, text=True, check=True, env=os.environ | variables).stdout


def processor_seconds(*arguments: object) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "models").symlink_to(cache_folder("models"))
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        run("rlc", *arguments, RLC_CACHE=folder)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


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
@click.option("--method", "methods", multiple=True, type=click.Choice(list(METHODS)), default=["align", "replay"])
@click.option("--prefix", default="moved", help="The banks are PREFIX-built, and PREFIX-METHOD.")
@click.argument("flags", nargs=-1)
def main(address: str, model: str, train: str, test: str, methods: list[str], prefix: str, flags: list[str]) -> None:
    shown = json.loads(run("rlc_bank", "show", address))
    recipe = "best" if shown["encoder"] else "skills" if shown["skills"] else "stepwise"
    makers = {"built": ("build", "--model", model, "--problems", train, "--recipe", recipe)}
    makers |= {method: ("transfer", address, "--to", model, *METHODS[method]) for method in methods}
    existing = {each["name"] for each in json.loads(run("rlc_bank", "list"))}
    right, seconds = dict[str, list[bool]](), dict[str, float]()
    for arm, maker in makers.items():
        note = cache_folder("benchmarks") / f"{(name := f'{prefix}-{arm}')}.seconds"
        if name not in existing or not note.exists():
            note.write_text(str(processor_seconds(*maker, "--name", name, *flags)))
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder) / "answers.jsonl"
            run("rlc", "eval", "--model", model, "--problems", test, "--bank", name, "--out", out, *flags)
            rows = [json.loads(line) for line in out.read_text().splitlines()]
        right["plain"], right[arm] = ([r["correct"] for r in rows if r["arm"] == own] for own in ("native", "bank"))
        seconds[arm] = float(note.read_text())

    plain, met = right.pop("plain"), False
    lines = [
        ("arm", f"right of {len(plain)}", "against plain", "gain kept", "minutes"),
        ("plain", sum(plain), "", "", ""),
    ]
    for arm, marks in right.items():
        share = kept(plain, right["built"], marks)
        met |= share[0] >= LEAST_GAIN and seconds[arm] <= MOST_TIME * seconds["built"]
        kept_text = "{:.0%} ({:.0%} to {:.0%})".format(*share)
        lines.append((arm, sum(marks), compare(plain, marks), kept_text, f"{seconds[arm] / 60:.1f}"))
    print(table(lines, left=(0, 2, 3)))
    raise SystemExit(not met)


if __name__ == "__main__":
    main()
