"""`rlc teach`, judged by generated text. Each command works on a copy of ADDRESS, in a service of its own."""

import dataclasses
import json
import operator
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import click
import openai
import torch
from lora import in_rounds, with_lora
from measuring import bank_service, finish, judge, seconds

from rlc_builder import forget, teach
from rlc_cli.options.model import Host
from rlc_client import BankClient, Corrector
from rlc_client.folders import cache_folder
from rlc_client.method.decoder import Decoder
from rlc_evaluator.generated import FAMILIES
from rlc_evaluator.problems import Problem, worked_text
from rlc_evaluator.runs import ArmRunner, Attempt, corrector_arm
from rlc_evaluator.sources import load_problems
from rlc_evaluator.statistics import compare

BANK, ROUND = "copy:prod", 10
_RLC = [sys.executable, "-m", "rlc_cli.rlc"]
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.floordiv}


@dataclasses.dataclass
class Bench:
    model: str
    decoder: Decoder
    runner: ArmRunner
    service: BankClient
    target: str

    def solve(self, problems: Sequence[Problem], address: str = BANK) -> list[Attempt]:
        corrector = Corrector.on(self.decoder, self.service.open(address), strict=True)
        return self.runner.run(corrector_arm("bank", corrector), problems)

    def wrong(self, problems: Sequence[Problem]) -> Iterator[Problem]:
        for start in range(0, len(problems), 32):
            yield from (a.problem for a in self.solve(problems[start : start + 32], "copy:1") if not a.grade.correct)

    def teach(self, problems: Sequence[Problem], address: str = BANK) -> int:
        """Returns how many patterns it made."""
        return teach(self.decoder, None, self.service, address, problems, tags=["prod"]).patterns


@contextmanager
def copied(address: str, model: str, server: str) -> Iterator[Bench]:
    with BankClient(server) as source, bank_service() as (_, target, _), BankClient(target) as service:
        service.publish(source.download(address), "copy", tags=["prod"])
        with Host(model).running(decoder := Host(model).load()) as runner:
            yield Bench(model, decoder, runner, service, target)


def right(attempts: Sequence[Attempt]) -> int:
    return sum(each.grade.correct for each in attempts)


def unchanged(before: Sequence[Attempt], after: Sequence[Attempt]) -> int:
    return sum(old.answer.token_ids == new.answer.token_ids for old, new in zip(before, after, strict=True))


@click.group()
@click.argument("address")
@click.option("--model", default="demo")
@click.option("--server", default="127.0.0.1:50051", envvar="RLC_SERVER")
@click.pass_context
def main(context: click.Context, address: str, model: str, server: str) -> None:
    context.obj = context.with_resource(copied(address, model, server))


@main.command()
@click.argument("source")
@click.pass_obj
def minute(bench: Bench, source: str) -> None:
    """Ten wrong problems, taught by the command with a cold cache, and then put to a host that was running."""
    problems = list(islice(bench.wrong(load_problems(source).problems), ROUND))
    common = ["--model", bench.model, "--bank", BANK, "--server", bench.target]
    serving = [*_RLC, "serve", *common, "--follow", "--listen", "127.0.0.1:0"]
    with tempfile.TemporaryDirectory() as folder, subprocess.Popen(serving, stdout=subprocess.PIPE, text=True) as host:
        try:
            client = openai.OpenAI(base_url=host.stdout.readline().split()[-1], api_key="none")

            def answers_right(problem: Problem) -> bool:
                messages = [{"role": "user", "content": problem.question}]
                text = client.chat.completions.create(model=bench.model, messages=messages).choices[0].message.content
                return bench.runner.grade(text, problem).correct

            def timed(*arguments: object) -> float:
                environment = os.environ | {"RLC_CACHE": folder}
                return seconds(lambda: subprocess.run([*_RLC, *arguments, *common], env=environment, check=True))

            (file := Path(folder) / "wrong.jsonl").write_text(
                "".join(json.dumps(dataclasses.asdict(each)) + "\n" for each in problems)
            )
            (Path(folder) / "models").symlink_to(cache_folder("models"))
            start_up = timed("solve", "?", "--max-new-tokens", "1")
            judge("the host has the first right beforehand", answers_right(problems[0]), most=0)
            took = timed("teach", "--problems", file, "--tag", "prod")
            marks = [answers_right(each) for each in problems]
        finally:
            host.terminate()
    judge(f"seconds, which is {took / start_up:.1f} times a one-token `rlc solve`", took, most=60)
    judge("the host has it right on its next request", marks[0], least=1)
    judge(f"right of {len(problems)}", sum(marks), least=9)
    finish()


@main.command()
@click.option("--train", required=True, help="The problems that the bank was built from. The wrong ones are taught.")
@click.option("--test", required=True)
@click.option("--count", default=20)
@click.pass_obj
def rounds(bench: Bench, train: str, test: str, count: int) -> None:
    """Rounds of ten fixes. LoRA starts from its own fit to the training problems, and gets the same rounds."""
    training, untaught = load_problems(train).problems, load_problems(test).problems
    taught = list(islice(bench.wrong(training), ROUND * count))
    batches = [taught[start : start + ROUND] for start in range(0, len(taught), ROUND)]
    before, started = bench.solve(untaught), time.process_time()
    patterns = sum(map(bench.teach, batches))
    print(f"teaching took {(time.process_time() - started) / 60:.1f} minutes, and made {patterns} patterns")
    held, after = bench.solve(taught), bench.solve(untaught)
    judge(f"{right(held)} of {len(taught)} fixes hold", right(held) / len(taught), least=0.95)
    same = unchanged(before, after)
    scores = f"right: {right(before)}, then {right(after)}"
    judge(f"{same} of {len(untaught)} untaught keep their tokens; {scores}", same / len(untaught), least=0.97)
    undone = forget(bench.service, BANK, [each.question for each in taught]).manifest
    judge(
        "forgetting them gives the first hash",
        undone.content_hash == bench.service.manifest("copy:1").content_hash,
        least=1,
    )

    def lessons(problems: Sequence[Problem]) -> list[tuple[str, str]]:
        return [(each.question, worked_text(each)) for each in problems]

    def solve(decoder: Decoder, problems: Sequence[Problem]) -> list[Attempt]:
        return bench.runner.run(corrector_arm("LoRA", Corrector.on(decoder, None, system_prompt=prompt)), problems)

    prompt = undone.system_prompt
    fitted, _ = with_lora(bench.decoder, lessons(training), prompt)
    before, started = solve(fitted, untaught), time.process_time()
    adapted = in_rounds(fitted, [lessons(batch) for batch in batches], prompt)
    print(f"LoRA's rounds took {(time.process_time() - started) / 60:.1f} minutes", flush=True)
    held, after = solve(adapted, taught), solve(adapted, untaught)
    print(f"LoRA: {right(held)} of {len(taught)} hold, and {right(held[-ROUND:])} of the last round")
    print(f"LoRA: {unchanged(before, after)} untaught keep their tokens; right: {right(before)}, then {right(after)}")
    finish()


@main.command()
@click.argument("names", nargs=-1, required=True, type=click.Choice(list(FAMILIES)))
@click.pass_obj
def families(bench: Bench, names: Sequence[str]) -> None:
    """Five examples of a generated family, and 50 new problems of it."""
    for name in names:
        rng = random.Random(0)
        problems = list({each.question: each for each in (FAMILIES[name](rng) for _ in range(200))}.values())
        examples, new = problems[:5], problems[5:55]
        before, patterns = bench.solve(new, "copy:1"), bench.teach(examples, "copy:1")
        after, manifest = bench.solve(new), bench.service.manifest(BANK)
        asked = [each.question for each in (*examples, *new)]
        keys = torch.from_numpy(bench.decoder.queries_for(manifest, asked, manifest.system_prompt))
        keys = keys - keys[:5].mean(dim=0)
        nearest = (keys[5:] @ (keys[:5] / keys[:5].norm(dim=1, keepdim=True)).T).argmax(dim=1).tolist()
        copied_right = [examples[n].answer == each.answer for n, each in zip(nearest, new, strict=True)]
        marks = [[each.grade.correct for each in side] for side in (before, after)]
        print(f"{name}: {right(before)} right of {len(new)} before, {right(after)} after, with {patterns} patterns")
        print(f"  the nearest stored answer: {sum(copied_right)} right; {compare(marks[0], copied_right)}")
        judge(f"  a significant gain; {compare(*marks)}", compare(*marks).gains, least=1)
    finish()


@main.command()
@click.pass_obj
def rewordings(bench: Bench) -> None:
    """Model-written problems are taught, and then asked in other words, and with other numbers."""
    rng, sets = random.Random(0), {"as taught": [], "reworded": [], "other numbers": []}
    for row in map(json.loads, Path(__file__).with_name("reworded_problems.jsonl").read_text().splitlines()):
        sign, drawn = row["operator"], []
        for _ in range(2):
            a, b = (rng.randint(500, 999), rng.randint(101, 499)) if sign in "+-" else rng.sample(range(13, 50), 2)
            drawn.append((a * b if sign == "/" else a, b))
        for kind, field, (a, b) in zip(sets, ("question", "reworded", "question"), (drawn[0], *drawn), strict=True):
            answer = _OPERATORS[sign](a, b)
            sets[kind].append(Problem(row[field].format(a=a, b=b), str(answer), f"{a} {sign} {b} = {answer}"))
    wrong = set(bench.wrong(sets["as taught"]))
    sets = {kind: [p for p, t in zip(own, sets["as taught"], strict=True) if t in wrong] for kind, own in sets.items()}
    bench.teach(sets["as taught"])
    for kind, problems in sets.items():
        before, after = bench.solve(problems, "copy:1"), bench.solve(problems)
        pairs = zip(after, sets["as taught"], strict=True)
        memorised = sum(bench.runner.grade(each.answer.text, taught).correct for each, taught in pairs)
        print(f"{kind}: {right(before)} right of {len(problems)} before, {right(after)} after; ", end="")
        print(f"{unchanged(before, after)} keep their tokens, and {memorised} give the taught answer")
    judge("with other numbers, the taught answer is given", memorised, most=0)
    finish()


if __name__ == "__main__":
    main()
