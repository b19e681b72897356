"""`vllm serve` with the plugin beside the same server without it, under vLLM's own serving benchmark.

Run it with the Python of .venv-vllm. The servers take turns, and are compared by the processor time of all their
processes, with the bank service's on the plugin's side. It fails on a miss.
"""

import contextlib
import io
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import click
import numpy as np
import psutil
from measuring import bank_service, finish, judge
from vllm.benchmarks import serve
from vllm.utils.argparse_utils import FlexibleArgumentParser

from rlc_client import BankClient
from rlc_client.encoders.loading import ENGLISH
from rlc_client.engines.demo import demo_folder
from rlc_proto.contents import Contents
from rlc_proto.skills import Terms, terms_name

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.banks import random_bank, turn_bank
from tests.support.vllm_server import metric, vllm_serve

DEPTH, WIDTH, RANK = 30, 576, 32
LANES = {"corrected": (-1, 0.92), "miss": (0.99, 0.98)}
"""For each outcome, the threshold that gives it to every request, and the target."""


def bank(threshold: float) -> Contents:
    """A thousand entries in one random skill of the default recipe's rank, at every block."""
    shape = {"width": WIDTH, "num_layers": DEPTH, "layer": 0, "settings": {"threshold": threshold}}
    contents, rng = turn_bank(random_bank(1000, model="demo", **shape), ENGLISH, [0], RANK), np.random.default_rng(0)
    zeros = vars(Terms.zeros(DEPTH, WIDTH, RANK)).values()
    terms = Terms(*(rng.normal(0, 0.02, each.shape).astype(np.float32) for each in zeros))
    return contents.derive(attachments={terms_name(0): terms.to_bytes()})


def processor_seconds(*pids: int) -> float:
    processes = [each for root in map(psutil.Process, pids) for each in (root, *root.children(recursive=True))]
    return sum(sum(each.cpu_times()[:2]) for each in processes)


def bench(url: str, version: str, seed: int, requests: int, tokens: int) -> dict:
    """`vllm bench serve`, in this process."""
    serve.add_cli_args(parser := FlexibleArgumentParser())
    flags = f"""--backend openai-chat --endpoint /v1/chat/completions --base-url {url} --header x-rlc-version={version}
        --served-model-name demo --dataset-name random --random-input-len {tokens} --random-output-len {tokens}
        --num-prompts {requests} --seed {seed} --ignore-eos --temperature 0 --disable-tqdm"""
    with contextlib.redirect_stdout(io.StringIO()):
        result = serve.main(parser.parse_args([*flags.split(), "--model", str(demo_folder())]))
    assert result["total_output_tokens"] == requests * tokens, result["errors"]
    return result


@click.command(context_settings={"ignore_unknown_options": True})
@click.option("--rounds", default=6)
@click.option("--requests", default=8, help="At once, in each turn.")
@click.option("--tokens", default=64, help="Of each question, and of each answer.")
@click.argument("flags", nargs=-1)
def main(rounds: int, requests: int, tokens: int, flags: tuple[str, ...]) -> None:
    """FLAGS go to both servers."""
    flags = (*flags, "--served-model-name", "demo", "--dtype", "float32", "--kv-cache-memory-bytes", "1G")
    with contextlib.ExitStack() as stack:
        service, target, _ = stack.enter_context(bank_service())
        with BankClient(target) as client:
            for outcome, (threshold, _) in LANES.items():
                client.publish(bank(threshold), "bench", tags=[outcome])

        def start(**variables: str) -> tuple:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            return stack.enter_context(vllm_serve(folder, demo_folder(), *flags, **variables))

        (stock, stock_url), (plugin, url) = start(), start(RLC_BANK="bench", RLC_SERVER=target, RLC_DEADLINE="60")
        lanes = {"stock": (stock_url, [stock.pid]), **dict.fromkeys(LANES, (url, [plugin.pid, service.pid]))}
        for name, (where, _) in lanes.items():
            bench(where, name, rounds, 2, 8)
        spent, waited = defaultdict(list), defaultdict(list)
        for turn in range(rounds):
            for name in np.roll([*lanes], turn):
                where, pids = lanes[name]
                before = processor_seconds(*pids)
                waited[name].append(bench(where, name, turn, requests, tokens)["duration"])
                spent[name].append(processor_seconds(*pids) - before)
                print(f"{name}: {spent[name][-1]:.2f} processor seconds, {waited[name][-1]:.2f} s", flush=True)
        for outcome, (_, least) in LANES.items():
            assert metric(url, "rlc_requests", outcome) == rounds * requests + 2
            print(f"Throughput by the clock, {outcome}: {sum(waited['stock']) / sum(waited[outcome]):.3f} of stock")
            judge(f"By processor time, {outcome}", sum(spent["stock"]) / sum(spent[outcome]), least=least)
    finish()


if __name__ == "__main__":
    main()
