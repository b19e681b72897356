"""Builds a bank with default flags, trains LoRA on the same lessons, and tests both. Finished work is reused.

LoRA's rate is chosen on held-out training rows. For labels, a linear classifier on the bank's encoder runs too. It
reports right answers, the processor time that each took to make, and how many of 100 everyday answers each changes.
"""

import json
import resource
import subprocess
import sys

import click
import torch
from everyday import NEARBY, PROMPTS, count_changed, everyday_answers
from lora import choose_rate, epochs_like, with_lora
from measuring import finish, judge

from rlc_builder.lessons import Lesson, carve, lessons_in
from rlc_cli.options.grading import Grading
from rlc_cli.options.model import Host
from rlc_cli.options.source import Source
from rlc_client import Bank, BankClient, Corrector
from rlc_client.folders import cache_folder
from rlc_evaluator.arms import Arms
from rlc_evaluator.journal import digest
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import Arm, corrector_arm
from rlc_evaluator.statistics import compare
from rlc_evaluator.tasks import Task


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


def classified(bank: Bank, lessons: list[Lesson], problems: list[Problem]) -> list[bool]:
    """Which problems logistic regression on the bank's encoder gets right. Held-out lessons choose its penalty."""
    labels = sorted({each.text for each in lessons})

    def marks(training: list[Lesson], asked: list[Problem], penalty: float) -> list[bool]:
        vectors = torch.from_numpy(bank.encode([each.problem.question for each in training]))
        wanted = torch.tensor([labels.index(each.text) for each in training])
        layer = torch.nn.Linear(vectors.shape[1], len(labels))
        optimiser = torch.optim.LBFGS(layer.parameters(), max_iter=200, line_search_fn="strong_wolfe")

        def loss() -> torch.Tensor:
            optimiser.zero_grad()
            total = torch.nn.functional.cross_entropy(layer(vectors), wanted) + penalty * layer.weight.square().sum()
            total.backward()
            return total

        optimiser.step(loss)
        chosen = layer(torch.from_numpy(bank.encode([each.question for each in asked]))).argmax(dim=1)
        return [labels[number] == each.answer for number, each in zip(chosen, asked, strict=True)]

    torch.manual_seed(0)
    training, held = carve(lessons)
    best = max((1e-5, 1e-4, 1e-6), key=lambda penalty: sum(marks(training, [each.problem for each in held], penalty)))
    return marks(lessons, problems, best)


@click.command()
@click.argument("name")
@click.option("--train", required=True)
@click.option("--test", required=True)
@click.option("--least", type=int, help="The bank's target.")
@click.option("--arm", "arms", multiple=True, help="An arm of `rlc eval` to run too.")
@click.option("--lora-rate", type=float, help="One that was chosen before.")
@click.option("--question-field")
@click.option("--answer-field")
@click.option("--model", default="demo")
@click.option("--dtype")
@click.option("--batch-size", type=int)
@click.option("--max-new-tokens", type=int)
@click.option("--limit", type=int, help="Of the training rows.")
@click.option("--test-limit", type=int)
@click.option("--server", default="127.0.0.1:50051", envvar="RLC_SERVER")
def main(
    name: str,
    train: str,
    test: str,
    least: int | None,
    arms: list[str],
    lora_rate: float | None,
    model: str,
    server: str,
    test_limit: int | None,
    **options: str | int | None,
) -> None:
    given = {name: value for name, value in options.items() if value}
    flags = [part for field, value in given.items() for part in (f"--{field.replace('_', '-')}", str(value))]
    address, bank_seconds = build(server, "--model", model, "--name", name, *flags, "--problems", train)
    fields = {name: value for name, value in given.items() if name.endswith("_field")}
    host = Host(model, **{name: value for name, value in given.items() if name not in (*fields, "limit")})
    decoder, problems = host.load(), Source((test,), **fields).load().problems[:test_limit]
    with BankClient(server) as service:
        bank = service.open(address)
        task, prompt = Task.stored(bank.manifest), bank.manifest.system_prompt
        lessons = lessons_in(bank.download().entries.evidence)
        with host.running(decoder, grading=Grading(task)) as runner:

            def marks(arm: Arm) -> list[bool]:
                return [each.grade.correct for each in runner.run(arm, problems)]

            def rival(who: str, theirs: list[bool]) -> None:
                print(f"{who}: {sum(theirs)} right; the bank against it: {compare(theirs, ours)}", flush=True)

            corrector = Corrector.on(decoder, bank, strict=True)
            ours = marks(corrector_arm("bank", corrector))
            print(f"{address}: {sum(ours)} right of {len(ours)}, in {bank_seconds / 60:.1f} minutes", flush=True)
            plain = everyday_answers(runner, Corrector.on(decoder, None, system_prompt=prompt))
            judge("everyday answers that it changes", count_changed(plain, everyday_answers(runner, corrector)), most=2)
            if nearby := NEARBY.get(name):
                hits = sum(answer.interventions > 0 for answer in corrector.solve(nearby, 1))
                print(f"it steps in on {hits} of {len(nearby)} prompts about its subject that are not its task")
            for arm in arms:
                rival(arm, marks(Arms(corrector, problems, task=task).make(arm)))
            if task.kinds == ("label",):
                rival("the encoder with a linear classifier", classified(bank, lessons, problems))

            rate = lora_rate or choose_rate(host.load, runner, lessons, prompt)
            pairs = [(each.problem.question, each.text) for each in lessons]
            adapted, lora_seconds = with_lora(decoder, pairs, prompt, rate, epochs_like(bank.manifest))
            with_adapter = Corrector.on(adapted, None, system_prompt=prompt)
            rival(f"LoRA at {rate:g}", marks(corrector_arm("LoRA", with_adapter)))
            changed = count_changed(plain, everyday_answers(runner, with_adapter))
    print(f"LoRA took {lora_seconds / 60:.1f} minutes, and changes {changed} of {len(PROMPTS)} everyday answers")
    if least:
        judge("right with the bank", sum(ours), least=least)
    judge("the bank's time, of LoRA's", bank_seconds / lora_seconds, most=1)
    finish()


if __name__ == "__main__":
    main()
