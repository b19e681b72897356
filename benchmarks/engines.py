"""The three engines side by side on the demo model, in the environments that `make test-engines` makes.

It fails on a miss.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import click
import numpy as np
from decoding import publish
from measuring import bank_service, finish, judge
from transformers import AutoConfig

from rlc_builder.recipes.skills.draft import SETTINGS
from rlc_builder.recipes.skills.metric import RANK
from rlc_builder.recipes.skills.parameters import TURN_FORM
from rlc_client import BankClient
from rlc_client.encoders.loading import ENGLISH
from rlc_client.engines.demo import demo_folder
from rlc_client.engines.models import DEMO
from rlc_evaluator.problems import read_problems
from rlc_proto.contents import Contents, Entries
from rlc_proto.manifest import Manifest
from rlc_proto.skills import Metric, Terms, metric_name, terms_name

ROOT = Path(__file__).parents[1]
PYTHONS = {
    "transformers": sys.executable,
    "vllm": ROOT / ".venv-vllm" / "bin" / "python",
    "llama.cpp": ROOT / ".venv-llama-cpp" / "bin" / "python",
}
OPTIONS = {"transformers": {}, "llama.cpp": {}, "vllm": {"enforce_eager": True, "kv_cache_memory_bytes": 1 << 30}}
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1"}
PAPERS = "block 26"


class Lane:
    """One way of decoding, in a process of its own, which moves only when it is its turn. See lane.py."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process, self.state = process, {"done": True}

    def go(self, order: object = None) -> None:
        print(json.dumps(order), file=self._process.stdin, flush=True)
        self.state = json.loads(self._process.stdout.readline())


@contextmanager
def lane(engine: str, *arguments: object) -> Iterator[Lane]:
    command = [PYTHONS[engine], Path(__file__).with_name("lane.py"), engine, json.dumps(arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=ONE_THREAD) as process:
        yield Lane(process)


def race(lanes: dict[tuple[str, str], Lane], questions: Sequence[str], tokens: int) -> dict[tuple[str, str], dict]:
    """Whichever has written least takes the next turn, so that noise hits all alike."""
    for each in lanes.values():
        each.go([questions, tokens])
    while running := [each for each in lanes.values() if not each.state["done"]]:
        min(running, key=lambda each: each.state["tokens"]).go()
    assert {each.state["tokens"] for each in lanes.values()} == {len(questions) * tokens}
    return {name: each.state for name, each in lanes.items()}


@click.group()
def main() -> None: ...


@main.command()
@click.argument("problems", type=click.Path(path_type=Path))
@click.argument("bank", type=click.Path(path_type=Path))
@click.option("--engine", "engines", multiple=True, default=["llama.cpp", "vllm"])
@click.option("--batch", "batches", multiple=True, type=int, default=[1, 32])
@click.option("--tokens", default=200)
@click.option("--compiled", is_flag=True, help="Compile vLLM's model.")
@click.option("--gguf", default="demo", help="For llama.cpp, another quantisation of the model; see quantised.py.")
def speed(
    problems: Path, bank: Path, engines: list[str], batches: list[int], tokens: int, compiled: bool, gguf: str
) -> None:
    """Every step is corrected, through a service in another process. BANK is a file of a bank with skills."""
    questions = [problem.question for problem in read_problems(problems)]
    OPTIONS["vllm"]["enforce_eager"] = not compiled
    models = dict.fromkeys(OPTIONS, "demo") | {"llama.cpp": gguf}
    with bank_service() as (_, target, _), BankClient(target) as client, ExitStack() as stack:
        banks = {PAPERS: publish(client, -4).address, "block 17": publish(client, -13).address}
        banks["skills"] = client.import_file(bank, "skills").address
        ways = [(engine, way) for engine in engines for way in ("stock", *banks)]
        ways += [("transformers", PAPERS), ("transformers", "stock")]
        lanes = {
            (e, way): stack.enter_context(lane(e, models[e], OPTIONS[e], target, banks.get(way))) for e, way in ways
        }
        for size in batches:
            race(lanes, questions[-size:], 2)  # so that caches are made, and kernels chosen
            results = race(lanes, questions[:size], tokens)
            seconds = {name: result["seconds"] for name, result in results.items()}
            for (engine, way), result in results.items():
                rate, ratio = result["tokens"] / result["seconds"], result["seconds"] / seconds[engine, "stock"]
                print(f"batch {size}, {engine}, {way}: {rate:.1f} a second, {ratio:.3f} of stock, {result['MB']} MB")
            for engine, way in ways:
                if engine in engines and way != "stock":
                    ratio = seconds[engine, way] / seconds[engine, "stock"]
                    judge(f"batch {size}, {engine}, {way} / stock", ratio, most=1.1 if size == 1 else 1.2)
            if size == 1 and "llama.cpp" in engines:
                ours, theirs = results["llama.cpp", PAPERS], results["transformers", PAPERS]
                judge("tokens a second, llama.cpp / transformers", theirs["seconds"] / ours["seconds"], least=2)
                judge("memory, llama.cpp / transformers", ours["MB"] / theirs["MB"], most=1 / 3)
            if size > 1 and "vllm" in engines:
                ratio = seconds["transformers", "stock"] / seconds["vllm", PAPERS]
                judge("tokens a second, vLLM / stock generate", ratio, least=1.3)
    finish()


@main.command()
@click.argument("problems", type=click.Path(path_type=Path))
@click.argument("engine", type=click.Choice(list(PYTHONS)))
@click.option("--model", default="demo")
@click.option("--batch", "batches", multiple=True, type=int, default=[1, 32])
@click.option("--tokens", default=100)
def cost(problems: Path, engine: str, model: str, batches: list[int], tokens: int) -> None:
    """What a bank of the default recipe's shape costs, its lookup included, against the same loop with no bank."""
    questions = [problem.question for problem in read_problems(problems)]
    with bank_service() as (_, target, _), BankClient(target) as client, ExitStack() as stack:
        address = client.publish(like_a_default_bank(model), "default").address
        lanes = {
            (engine, way): stack.enter_context(lane(engine, model, OPTIONS[engine], target, bank, True))
            for way, bank in (("plain", None), ("bank", address))
        }
        for size in batches:
            race(lanes, questions[-size:], 2)  # so that caches are made, and kernels chosen
            plain, corrected = race(lanes, questions[:size], tokens).values()
            rate, elapsed = plain["tokens"] / plain["processor"], corrected["seconds"] / plain["seconds"]
            what = f"batch {size}, {engine}, {rate:.1f} tokens a second, elapsed {elapsed:.3f}; processor time"
            judge(what, corrected["processor"] / plain["processor"], most=1.15 if engine == "llama.cpp" else 1.1)
    finish()


def like_a_default_bank(model: str) -> Contents:
    """703 entries with the default encoder's keys. It adds zeros at the full cost, so no token changes."""
    config = AutoConfig.from_pretrained(demo_folder() if model == DEMO else model)
    depth, width, rng = config.num_hidden_layers, config.hidden_size, np.random.default_rng(0)
    manifest = Manifest.of(model="timed", num_layers=depth, layer=0, width=width, encoder=ENGLISH, skills=[{}])
    keys, values = rng.standard_normal((703, ENGLISH.width), np.float32), np.zeros((703, width), np.float32)
    metric = Metric(rng.standard_normal((ENGLISH.width, RANK), np.float32), np.zeros(RANK, np.float32))
    files = {metric_name(0): metric.to_bytes(), terms_name(0): Terms.zeros(depth, width, TURN_FORM.rank).to_bytes()}
    return Contents(manifest.replace(settings=SETTINGS), Entries(keys, values, values), files)


@main.command()
@click.argument("problems")
@click.argument("bank", type=click.Path(path_type=Path))
@click.option("--tokens", default=96)
def gain(problems: str, bank: Path, tokens: int) -> None:
    """`rlc eval` of one bank file on each engine. Finished answers are reused."""
    gains = {}
    with bank_service() as (_, target, _), BankClient(target) as client:
        flags = ["--model", "demo", "--bank", client.import_file(bank, "bank").address, "--server", target, "--json"]
        flags += ["--problems", problems, "--max-new-tokens", str(tokens)]
        for engine, python in PYTHONS.items():
            options = [f"--engine-option={key}={json.dumps(value)}" for key, value in OPTIONS[engine].items()]
            command = [python, "-m", "rlc_cli.rlc", "eval", "--engine", engine, *options, *flags]
            arms = json.loads(subprocess.check_output(command, env=ONE_THREAD))["arms"]
            plain, corrected = arms["native"]["correct"], arms["bank"]["correct"]
            print(
                f"{engine}: {plain} to {corrected} of {arms['bank']['total']}, hit rate {arms['bank']['bank_rate']:.1%}"
            )
            gains[engine] = corrected - plain
    for engine in ("vllm", "llama.cpp"):
        judge(f"gain, {engine} / transformers", gains[engine] / gains["transformers"], least=0.95)
    finish()


if __name__ == "__main__":
    main()
