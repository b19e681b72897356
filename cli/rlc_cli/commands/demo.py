"""`rlc demo`: the whole loop, with the service and two hosts each in a process of its own."""

import dataclasses
import json
import os
import subprocess
import tempfile
import textwrap
import time
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.commands.demo_parts import HOST, NAME, TAG, TRAIN, build_bank, listening, running, running_service
from rlc_cli.commands.demo_teaching import fix_and_undo
from rlc_cli.shell import json_option, note, report, table
from rlc_proto.errors import RlcError

if TYPE_CHECKING:
    from rlc_client.method.decoder import Decoder
    from rlc_evaluator.problems import Problem

_HOSTS = 2
_COLUMN = 44


@click.command()
@click.option("--train", type=click.IntRange(8), default=TRAIN, help="Problems to build from.")
@click.option("--test", type=click.IntRange(_HOSTS), default=56, help="Unseen problems to solve.")
@click.option("--seed", type=int, default=0, help="Of the problem generator.")
@click.option("--max-new-tokens", type=click.IntRange(1), help="Default: 256.")
@json_option
def demo(train: int, test: int, seed: int, max_new_tokens: int | None, as_json: bool) -> None:
    """Build a bank for SmolLM2-135M, compare two hosts' answers with and without it, and fix a mistake for both.

    It works in a temporary folder and leaves your banks alone.
    """
    from rlc_evaluator.generated import generate_problems
    from rlc_evaluator.statistics import compare, verdict

    started, problems = time.monotonic(), generate_problems(train + test, seed)
    with tempfile.TemporaryDirectory() as name, running_service(Path(name)) as target:
        note(f"[1/4] The bank service is listening on {target}")
        note(f"[2/4] Building a bank for SmolLM2-135M from {train} generated word problems")
        decoder = HOST.load()
        address = build_bank(decoder, problems[:train], target)
        note(f"[3/4] {_HOSTS} host processes share {address}; each solves its share of {test} unseen problems twice")
        hosts = _solve(problems[train:], Path(name), target, address, max_new_tokens)
        wrong = {r["question"] for rows in hosts.values() for r in rows if r["arm"] == "bank" and not r["correct"]}
        note(f"[4/4] {_HOSTS} hosts follow its tag, and it is taught one of the {len(wrong)} that it got wrong")
        stages, taught = _teach(decoder, [each for each in problems if each.question in wrong], target)

    plain, corrected = (
        [row for rows in hosts.values() for row in rows if row["arm"] == arm] for arm in ("native", "bank")
    )
    paired = compare([row["correct"] for row in plain], [row["correct"] for row in corrected])
    arms = {"native": _score(plain), "bank": _score(corrected)}
    shares = {f"host {n} (process {pid})": rows for n, (pid, rows) in enumerate(hosts.items(), 1)}
    scores = [
        (
            who,
            *(
                "{correct}/{total} = {accuracy:.0%}".format(**_score([r for r in rows if r["arm"] == arm]))
                for arm in arms
            ),
        )
        for who, rows in {**shares, "together": plain + corrected}.items()
    ]
    pairs = list(zip(plain, corrected, strict=True))
    example = next((pair for pair in pairs if pair[1]["correct"] > pair[0]["correct"]), None)
    lines = [
        "\nThe first problem that the bank rescued:" if example else "\nThe bank rescued no problem. The first one:",
        _side_by_side(*(example or pairs[0])),
        "",
        table([("", "plain", "corrected"), *scores]),
        "",
        verdict("The bank", paired),
        "All problems are generated: those solved are new to the bank, but of the kinds it was built from.",
        f"\n{taught}\n",
        f"The demo took {time.monotonic() - started:.0f} s.",
    ]
    data = {"bank": address, "generated": True, "hosts": list(hosts), "arms": arms, **dataclasses.asdict(paired)}
    report(as_json, data | {"teaching": stages}, "\n".join(lines))


def _teach(decoder: "Decoder", wrong: Sequence["Problem"], target: str) -> tuple[list[dict[str, Any]], str]:
    """These hosts are `rlc serve`."""
    from rlc_client import BankClient

    if not wrong:
        return [], "The bank made no mistake to fix."
    address = f"{NAME}:{TAG}"
    command = "serve", "--model", "demo", "--bank", address, "--follow", "--strict", "--server", target
    with ExitStack() as stack:
        options = "--listen", "127.0.0.1:0"
        started = (running("rlc_cli.rlc", *command, *options, stdout=subprocess.PIPE) for _ in range(_HOSTS))
        urls = [listening(host, "a host") for host in list(map(stack.enter_context, started))]
        return fix_and_undo(decoder, stack.enter_context(BankClient(target)), address, urls, wrong[0])


def _solve(
    problems: Sequence["Problem"], folder: Path, target: str, address: str, max_new_tokens: int | None
) -> dict[int, list[dict[str, Any]]]:
    """Each host's rows, by its process id. A host is `rlc eval`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = {"OMP_NUM_THREADS": str(max(1, cores // _HOSTS))}
    options = ["--model", "demo", "--bank", address, "--server", target, "--no-cache"]
    options += ["--max-new-tokens", str(max_new_tokens)] if max_new_tokens else []
    with ExitStack() as stack:
        hosts = {}
        for number in range(_HOSTS):
            source, out = folder / f"problems-{number}.jsonl", folder / f"answers-{number}.jsonl"
            source.write_text("".join(json.dumps(dataclasses.asdict(p)) + "\n" for p in problems[number::_HOSTS]))
            arguments = "eval", *options, "--problems", source, "--out", out
            labelled = threads | {"RLC_PROGRESS_LABEL": f"host {number + 1}: "}
            hosts[out] = stack.enter_context(
                running("rlc_cli.rlc", *arguments, stdout=subprocess.DEVNULL, env=labelled)
            )
        if any(process.wait() for process in hosts.values()):
            raise RlcError("a host failed; its error is above")
    return {process.pid: [json.loads(line) for line in out.read_text().splitlines()] for out, process in hosts.items()}


def _score(rows: Sequence[dict[str, Any]]) -> dict[str, float]:
    correct = sum(row["correct"] for row in rows)
    return {"correct": correct, "total": len(rows), "accuracy": correct / len(rows)}


def _side_by_side(plain: dict[str, Any], corrected: dict[str, Any]) -> str:
    def column(title: str, row: dict[str, Any]) -> list[str]:
        wrapped = [part for line in row["output"].splitlines() for part in textwrap.wrap(line, _COLUMN)]
        return [f"{title} ({'right' if row['correct'] else 'wrong'})", "-" * _COLUMN, *wrapped]

    columns = zip_longest(column("plain", plain), column("corrected", corrected), fillvalue="")
    question = textwrap.fill(f"{plain['question']} (Answer: {plain['answer']})", 2 * _COLUMN + 3)
    return "\n".join([question, "", *(f"{left:<{_COLUMN}} | {right}".rstrip() for left, right in columns)])


COMMANDS = (demo,)
