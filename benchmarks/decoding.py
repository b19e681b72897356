"""What correction costs a host, on the demo model, as ratios to baselines that run in turn with it. It fails on a miss.

The bank has 10,000 entries and is in another process. Every step is corrected, by values too small to change a
token, so that all ways write the same text and differ in cost alone.
"""

import random
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import numpy as np
import openai
import psutil
import torch
from greenlet import getcurrent, greenlet
from measuring import bank_service, finish, judge, seconds

from rlc_client import Bank, BankClient, Corrector, load_model
from rlc_client.engines.transformers import attention
from rlc_client.method import steps
from rlc_client.method.batch import Batch
from rlc_client.method.decoder import Decoder, Job
from rlc_client.method.steps import SYSTEM_PROMPT, Answer
from rlc_evaluator.problems import read_problems
from rlc_proto.contents import Contents, Entries
from rlc_proto.manifest import Manifest, Settings

ENTRIES, WIDTH, DEPTH = 10_000, 576, 30
BATCH = 32


def publish(client: BankClient, block: int) -> Bank:
    keys = np.random.default_rng(0).standard_normal((ENTRIES, WIDTH), np.float32)
    manifest = Manifest(
        model="demo", num_layers=DEPTH, layer=DEPTH + block, width=WIDTH, settings=Settings(threshold=-1)
    )
    bank = client.open(client.publish(Contents(manifest, Entries(keys, keys * 1e-6, keys * 1e-6)), "speed").address)
    for _ in range(10):  # until it is in the service's cache
        bank.retrieve(keys[:1])
        time.sleep(0.3)
    return bank


def corrected(answer: Answer) -> Answer:
    if answer.interventions != len(answer.steps):
        raise ValueError("a step went uncorrected")
    return answer


def stock(decoder: Decoder, contexts: Sequence[Sequence[int]], budget: int) -> list[list[int]]:
    inputs = decoder.codec.tokenizer.pad({"input_ids": contexts}, padding_side="left", return_tensors="pt")
    output = decoder.anatomy.model.generate(**inputs, max_new_tokens=budget, do_sample=False)
    rows, end = output[:, inputs.input_ids.shape[1] :].tolist(), decoder.codec.stop_ids[0]
    return [row[: row.index(end) + 1] if end in row else row for row in rows]


def naive(corrector: Corrector, budget: int, question: str) -> list[int]:
    """The cost of the method as it is defined: a prefill of the whole context, and a lookup, before every step."""
    context, written = corrector.decoder.codec.prompt(question, SYSTEM_PROMPT), list[int]()
    while len(written) < budget and not set(written[-1:]) & set(corrector.decoder.codec.stop_ids):
        job = Job(context + written, budget - len(written), max_steps=1)
        written += next(corrector.decoder.run([job], corrector.advisor().steering)).answer.token_ids
    return written


def hand_over(*_: object) -> None:
    """Ends a way's turn. Never inside one of our passes, whose inference mode the next way would inherit."""
    if (clock := getcurrent().parent) is not None and not torch.is_inference_mode_enabled():
        clock.switch()


def twin(decoder: Decoder) -> Decoder:
    """The same weights, under hooks of their own."""
    model = decoder.anatomy.model
    copied = deepcopy(model, {id(weights): weights for weights in model.parameters()})
    copied.register_forward_hook(hand_over)
    return Decoder(copied, decoder.codec.tokenizer)


@torch.no_grad()
def in_turn(ways: dict[str, Callable[[], list[int]]]) -> dict[str, float]:
    """Each way's seconds. They take turns token by token, in random order, so that noise hits all alike."""
    runs, took, counts = {name: greenlet(way) for name, way in ways.items()}, dict.fromkeys(ways, 0.0), set()
    while runs:
        for name in random.sample(list(runs), len(runs)):
            torch.set_grad_enabled(False)  # they share one thread's setting
            started = time.perf_counter()
            written = runs[name].switch()
            took[name] += time.perf_counter() - started
            if runs[name].dead:
                counts.add(len(written))
                del runs[name]
    if len(counts) > 1:
        raise ValueError(f"the ways wrote unequal numbers of tokens: {counts}")
    return took


def single(decoder: Decoder, client: BankClient, questions: Sequence[str], budget: int) -> None:
    try:
        from steering_vectors import SteeringVector
    except ModuleNotFoundError:  # it asks for transformers 4, and runs on 5
        raise SystemExit("first: pip install scikit-learn && pip install --no-deps steering-vectors") from None
    banks, lengths = {None: None, -4: publish(client, -4), -12: publish(client, -12)}, []
    fixed = SteeringVector({DEPTH - 4: torch.full([WIDTH], 1e-6)})

    def on(block: int | None) -> Corrector:
        return Corrector.on(twin(decoder), banks[block], strict=True)

    def generating(
        within: Callable[[Corrector], AbstractContextManager[Any]], own: Corrector, question: str
    ) -> list[int]:
        with within(own):
            return stock(own.decoder, [decoder.codec.prompt(question, SYSTEM_PROMPT)], budget)[0]

    def solving(own: Corrector, question: str) -> list[int]:
        (answer,) = own.solve([question], budget)
        if not own.bank:
            lengths.extend(len(step.token_ids) for step in answer.steps)
        return (corrected(answer) if own.bank else answer).token_ids

    hurried = on(-12)
    hurried.decoder.codec.ends_step = lambda step: len(step) == 16 or decoder.codec.ends_step(step)
    ways: dict[str, Callable[[str], list[int]]] = {
        "stock generate": partial(generating, nullcontext, on(None)),
        "block -4": partial(solving, on(-4)),
        "block -12": partial(solving, on(-12)),
        "our loop, no bank": partial(solving, on(None)),
        "block -4, attach()": partial(generating, Corrector.attach, on(-4)),
        "block -12, steps of 16 tokens at most": partial(solving, hurried),
        "block -4, prefill every step": partial(naive, on(-4), budget),
        "steering-vectors, fixed vector": partial(
            generating, lambda own: fixed.apply(own.decoder.anatomy.model), on(None)
        ),
    }
    stock(decoder, [decoder.codec.prompt(questions[0], SYSTEM_PROMPT)], 8)
    accept = Batch.accept
    with patch.object(Batch, "accept", lambda *arguments: hand_over() or accept(*arguments)):
        turns = [in_turn({name: partial(way, question) for name, way in ways.items()}) for question in questions]
    times, names = {name: [turn[name] for turn in turns] for name in ways}, list(ways)

    def ratios(name: str, baseline: str = "stock generate") -> list[float]:
        return [ours / theirs for ours, theirs in zip(times[name], times[baseline], strict=True)]

    rate = sum(lengths) / sum(times["stock generate"])
    print(f"{sum(lengths)} tokens in {len(lengths)} steps; stock: {rate:.1f} a second")
    for name in names[1:]:
        low, middle, high = statistics.quantiles(ratios(name))
        own = statistics.median(ratios(name, "our loop, no bank"))
        print(f"{name}: {middle:.3f} of stock (quartiles {low:.3f}, {high:.3f}), {own:.3f} of our loop with no bank")
    for name, most in (("block -4", 1.01), ("block -12", 1.03)):
        judge(f"{name} / stock generate", statistics.median(ratios(name)), most=most)


def batched(decoder: Decoder, client: BankClient, questions: Sequence[str], budget: int) -> None:
    """One stock batch, then as many of our answers, and so on: `solve_each` stands still in between."""
    ours = Corrector.on(decoder, publish(client, -4), strict=True).solve_each(questions, budget)
    tokens, took = defaultdict[str, int](int), defaultdict[str, float](float)
    for start in range(0, len(questions), BATCH):
        contexts = [decoder.codec.prompt(question, SYSTEM_PROMPT) for question in questions[start : start + BATCH]]
        ways: dict[str, Callable[[], list[list[int]]]] = {
            "stock": partial(stock, decoder, contexts, budget),
            "ours": lambda: [corrected(answer).token_ids for _, answer in islice(ours, BATCH)],
        }
        for name, way in ways.items():
            started = time.perf_counter()
            tokens[name] += sum(map(len, way()))
            took[name] += time.perf_counter() - started
    rates = {name: tokens[name] / took[name] for name in tokens}
    print(*(f"{name}: {tokens[name]} tokens, {rate:.0f} a second" for name, rate in rates.items()), sep="\n")
    judge("tokens a second, ours / stock", rates["ours"] / rates["stock"], least=1.5)


def length(decoder: Decoder, client: BankClient, questions: Sequence[str], _budget: int) -> None:
    """The last 512 tokens of an answer of 4,096, token by token in turn with the first 512 of another."""
    steering = Corrector.on(decoder, publish(client, -4), strict=True).advisor().steering
    batches, attend = {"late": decoder.batch(1), "early": decoder.batch(1)}, attention._attention
    for batch in batches.values():
        batch.add(Job(decoder.codec.prompt(questions[0], SYSTEM_PROMPT), 4096, ignore_eos=True), steering)
    whole, attending = defaultdict[str, float](float), defaultdict[str, float](float)

    def timed(name: str, *arguments: Any) -> torch.Tensor:
        started = time.perf_counter()
        output = attend(*arguments)
        attending[name] += time.perf_counter() - started
        return output

    with patch.object(steps, "MAX_STEP_TOKENS", 32):  # so that both have as many boundaries
        batches["early"].advance()
        for _ in range(4096 - 512):
            batches["late"].advance()
        for _ in range(512):
            for name, batch in batches.items():
                with patch.object(attention, "_attention", partial(timed, name)):
                    whole[name] += seconds(batch.advance)
    rest = {name: whole[name] - attending[name] for name in batches}
    for name in batches:
        print(f"{name}: {whole[name] / 0.512:.1f} ms a token, {attending[name] / 0.512:.1f} of them in attention")
    judge("time outside attention, late / early", rest["late"] / rest["early"], most=1.1)


def memory(target: str, address: str, questions: Sequence[str]) -> None:
    """`rlc serve` as a process, with 16 callers, half of them streaming."""
    command = [sys.executable, "-m", "rlc_cli.rlc", "serve", "--model", "demo", "--listen", "127.0.0.1:0", "--strict"]
    with subprocess.Popen([*command, "--server", target, "--bank", address], stdout=subprocess.PIPE, text=True) as host:
        try:
            client = openai.OpenAI(base_url=host.stdout.readline().split()[-1], api_key="none", max_retries=0)
            resident = []

            def ask(number: int) -> None:
                messages = [{"role": "user", "content": " ".join(questions[number % len(questions)].split()[:8])}]
                reply = client.chat.completions.create(
                    model="demo", messages=messages, max_tokens=6, stream=number % 2 == 1
                )
                list(reply)
                resident.append(psutil.Process(host.pid).memory_info().rss / 2**20)

            with ThreadPoolExecutor(16) as callers:
                list(callers.map(ask, range(1000)))
        finally:
            host.terminate()
    early, late = max(resident[100:300]), max(resident[800:])
    print(f"peak resident MiB: {early:.0f} over requests 101 to 300, {late:.0f} over 801 to 1,000")
    judge("resident memory, late / early", late / early, most=1.05)


@click.command()
@click.argument("part", type=click.Choice(["single", "batched", "length", "memory"]))
@click.argument("problems", type=click.Path(path_type=Path))
@click.option("--limit", type=int, help="How many problems. Default: 16 for `single`, otherwise 256.")
@click.option("--max-new-tokens", type=int, help="Default: 96 for `single`, otherwise the demo model's 256.")
def main(part: str, problems: Path, limit: int | None, max_new_tokens: int | None) -> None:
    count, budget = (16, 96) if part == "single" else (256, 256)
    questions = [problem.question for problem in read_problems(problems)][: limit or count]
    with bank_service() as (_, target, _), BankClient(target) as client:
        if part == "memory":
            memory(target, publish(client, -4).address, questions)
        else:
            measure = {"single": single, "batched": batched, "length": length}[part]
            measure(Decoder(*load_model("demo"), BATCH), client, questions, max_new_tokens or budget)
    finish()


if __name__ == "__main__":
    main()
