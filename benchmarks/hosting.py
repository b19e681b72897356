"""`rlc serve` on the demo model, through OpenAI's client. It fails on a miss."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from statistics import median

import click
import jsonschema
import openai
from measuring import bank_service, finish, judge

from rlc_client import BankClient
from rlc_evaluator.problems import read_problems


@contextmanager
def hosted(*flags: str) -> Iterator[openai.OpenAI]:
    command = [sys.executable, "-m", "rlc_cli.rlc", "serve", "--model", "demo", "--listen", "127.0.0.1:0", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as host:
        try:
            url = host.stdout.readline().split()[-1]
            yield openai.OpenAI(base_url=url, api_key="none", timeout=3600, max_retries=0)
        finally:
            host.terminate()


def chat(text: str) -> dict:
    return {"model": "demo", "messages": [{"role": "user", "content": text}]}


@click.group()
def main() -> None: ...


@main.command()
@click.argument("bank", type=click.Path(path_type=Path))
@click.option("--train", required=True, help="The schema allows the keys of these golds, each with a text.")
@click.option("--test", required=True)
@click.option("--engine", default="transformers")
def schema(bank: Path, train: str, test: str, engine: str) -> None:
    """A bank for a JSON task, with and without `response_format`. A reply is right if it is the gold, as JSON."""
    keys = sorted({key for problem in read_problems(train) for key in json.loads(problem.answer)})
    wanted = {"type": "object", "properties": {key: {"type": "string"} for key in keys}, "additionalProperties": False}
    held = {"response_format": {"type": "json_schema", "json_schema": {"name": "s", "schema": wanted, "strict": True}}}
    problems, right, invalid = read_problems(test), {}, {}
    with bank_service() as (_, target, _), BankClient(target) as service, ThreadPoolExecutor(25) as pool:
        address = service.import_file(bank, "bank").address
        with hosted("--bank", address, "--server", target, "--strict", "--engine", engine) as client:
            for way, options in {"free": {}, "schema": held}.items():
                create = client.chat.completions.create
                asked = [pool.submit(create, **chat(each.question), max_tokens=96, **options) for each in problems]
                ended = right[way] = valid = 0
                for problem, reply in zip(problems, asked, strict=True):
                    if (choice := reply.result().choices[0]).finish_reason == "stop":
                        ended += 1
                        with suppress(ValueError, jsonschema.ValidationError):
                            jsonschema.validate(value := json.loads(choice.message.content), wanted)
                            valid += 1
                            right[way] += value == json.loads(problem.answer)
                invalid[way] = ended - valid
                print(f"{way}: of {len(problems)}, {ended} ended, {valid} valid, {right[way]} right", flush=True)
    judge("replies that ended and are invalid, with the schema", invalid["schema"], most=0)
    judge("right with the schema", right["schema"], least=right["free"])
    finish()


@main.command()
@click.option("--engine", default="transformers")
def stall(engine: str) -> None:
    """The longest pause in a stream while another caller sends a long prompt, beside the time that this takes."""
    with hosted("--engine", engine, "--max-new-tokens", "4000") as client, ThreadPoolExecutor(1) as pool:

        def send(text: str) -> float:
            started = time.perf_counter()
            with suppress(openai.BadRequestError):
                client.chat.completions.create(**chat(text), max_tokens=1)
            return time.perf_counter() - started

        endless = {"type": "json_schema", "json_schema": {"name": "s", "schema": {"type": "array", "minItems": 900}}}
        stream = client.chat.completions.create(**chat("Count."), stream=True, response_format=endless)

        def pauses(text: str | None) -> tuple[list[float], float]:
            times, other = [time.perf_counter()], pool.submit(send, text) if text else None
            while len(times) < 20 or (other and not other.done()):
                next(stream)
                times.append(time.perf_counter())
            return [later - earlier for earlier, later in pairwise(times)], other.result() if other else 0

        usual = median(pauses(None)[0])
        refused, read = pauses("word " * 180_000), pauses("word " * 2000)
        stream.close()
    print(f"a token takes {usual:.3f} s")
    print(f"900 kB, refused in {refused[1]:.2f} s: the longest pause was {max(refused[0]):.2f} s")
    print(f"2,000 tokens, read in {read[1]:.2f} s: the longest pause was {max(read[0]):.2f} s")
    judge("longest pause beside 900 kB, in tokens' times", max(refused[0]) / usual, most=10)
    judge("longest pause / time to read 2,000 tokens", max(read[0]) / read[1], most=0.3)
    finish()


if __name__ == "__main__":
    main()
