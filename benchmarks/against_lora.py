"""Builds a bank with default flags, trains LoRA on the same rows, and tests both. Finished work is reused.

It reports right answers, the processor time that each took to make, and how many of 100 everyday answers each changes.
"""

import dataclasses
import json
import resource
import subprocess
import sys

import click
from conversations import EVERYDAY
from lora import with_lora
from measuring import finish, judge

from rlc_cli.grading import Grading
from rlc_cli.hosting import Host
from rlc_cli.reading import Source
from rlc_client import BankClient, Corrector
from rlc_client.folders import cache_folder
from rlc_evaluator.journal import digest
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import corrector_arm
from rlc_evaluator.statistics import compare
from rlc_evaluator.tasks import Task

_EVERYDAY_TOKENS = 48


def build(server: str, *arguments: str) -> tuple[str, float]:
    """(address, processor seconds) of `rlc build` in a process of its own, from its start to its end."""
    note = cache_folder("lora") / f"bank-{digest(server, arguments)[:16]}.json"
    if not note.exists():
        command = [sys.executable, "-m", "rlc_cli.rlc", "build", "--server", server, "--json", *arguments]
        address = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)["address"]
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        note.write_text(json.dumps([address, used.ru_utime + used.ru_stime]))
    address, seconds = json.loads(note.read_text())
    return address, seconds


@click.command()
@click.argument("name")
@click.option("--train", required=True, multiple=True)
@click.option("--test", required=True, multiple=True, help="Each is scored on its own.")
@click.option("--least", type=int, multiple=True, help="The bank's target for each --test.")
@click.option("--question-field")
@click.option("--answer-field")
@click.option("--model", default="demo")
@click.option("--server", default="127.0.0.1:50051", envvar="RLC_SERVER")
def main(
    name: str, train: list[str], test: list[str], least: list[int], model: str, server: str, **fields: str | None
) -> None:
    flags = [part for field, value in fields.items() if value for part in (f"--{field.replace('_', '-')}", value)]
    flags += [part for path in train for part in ("--problems", path)]
    address, bank_seconds = build(server, "--model", model, "--name", name, *flags)
    source, host = Source(tuple(train), **fields), Host(model)
    decoder, tests = host.load(), [dataclasses.replace(source, names=(path,)).load() for path in test]
    with BankClient(server) as service:
        bank = service.open(address)
        task, prompt = Task.stored(bank.manifest), bank.manifest.system_prompt
        with host.running(decoder, grading=Grading(task)) as runner:
            brief = dataclasses.replace(runner, max_new_tokens=_EVERYDAY_TOKENS)

            def everyday(corrector: Corrector) -> list[list[int]]:
                attempts = brief.run(corrector_arm("everyday", corrector), [Problem(each, "0") for each in EVERYDAY])
                return [each.answer.token_ids for each in attempts]

            def trial(corrector: Corrector) -> tuple[list[list[bool]], int]:
                runs = [runner.run(corrector_arm("tested", corrector), each.problems) for each in tests]
                changed = sum(ours != theirs for ours, theirs in zip(everyday(corrector), plain, strict=True))
                return [[each.grade.correct for each in run] for run in runs], changed

            plain = everyday(Corrector.on(decoder, None, system_prompt=prompt))
            ours, changed = trial(Corrector.on(decoder, bank, strict=True))
            print(f"{address}: {', '.join(str(sum(each)) for each in ours)} right, in {bank_seconds / 60:.1f} minutes")
            judge("everyday answers that the bank changes", changed, most=5)
            lessons = [(each.question, task.wanted_text(each)) for each in source.load(training=True).problems]
            adapted, lora_seconds = with_lora(decoder, lessons, prompt)
            theirs, changed = trial(Corrector.on(adapted, None, system_prompt=prompt))
    print(f"LoRA: {lora_seconds / 60:.1f} minutes; it changes {changed} of {len(EVERYDAY)} everyday answers")
    for found, with_bank, with_adapter in zip(tests, ours, theirs, strict=True):
        scores = f"bank {sum(with_bank)}, LoRA {sum(with_adapter)} of {len(with_bank)}"
        print(f"{found.name}: {scores}; the bank against LoRA: {compare(with_adapter, with_bank)}")
    for found, with_bank, target in zip(tests, ours, least, strict=False):
        judge(f"right of {found.name}", sum(with_bank), least=target)
    judge("the bank's time, of LoRA's", bank_seconds / lora_seconds, most=1)
    finish()


if __name__ == "__main__":
    main()
