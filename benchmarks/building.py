"""What a default build takes at a 14B model's width, and on a busy machine. It fails on a miss."""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import click
import psutil
import torch
from measuring import finish, judge
from transformers import AutoModelForCausalLM, AutoTokenizer, Qwen2Config

from rlc_builder.scratch import STATES_BYTES
from rlc_client.engines.demo import demo_folder
from rlc_proto.limits import CACHE_MB
from rlc_proto.manifest import cached_size

WIDTH, DEPTH, TRUE_DEPTH, PROBLEMS = 5120, 4, 48, 15_000
QUESTION_TOKENS, ANSWER_TOKENS, VOCABULARY = 80, 220, 1536
DOCS = sorted(Path(__file__).parents[1].glob("docs/*.md"))
RLC = [sys.executable, "-m", "rlc_cli.rlc"]


def narrow_model(folder: Path) -> list[str]:
    """As wide as Qwen2.5-14B, with next to nothing inside its blocks. Returns the words that it has one token for."""
    tokenizer = AutoTokenizer.from_pretrained(demo_folder()).train_new_from_iterator(
        [path.read_text() for path in DOCS], VOCABULARY
    )
    sizes = {"intermediate_size": 16, "num_attention_heads": 1, "num_key_value_heads": 1, "head_dim": 16}
    config = Qwen2Config(hidden_size=WIDTH, num_hidden_layers=DEPTH, vocab_size=len(tokenizer), **sizes)
    config.eos_token_id = tokenizer.eos_token_id
    torch.manual_seed(0)
    for part in (AutoModelForCausalLM.from_config(config), tokenizer):
        part.save_pretrained(folder)
    return [word for word in map(tokenizer.decode, range(len(tokenizer))) if word[:1] == " " and word[1:].isalpha()]


def write_problems(path: Path, words: list[str], count: int, tokens: tuple[int, int]) -> None:
    rng = random.Random(0)
    with path.open("w") as file:
        for number in range(count):
            question, *steps = ("".join(rng.choices(words, k=k)).strip() for k in (tokens[0], *[tokens[1] // 5] * 5))
            print(json.dumps({"question": question, "answer": str(number), "solution": "\n\n".join(steps)}), file=file)


def watched(command: list[object], scratch: Path, environment: dict[str, str]) -> tuple[int, int, float]:
    """The peaks of its resident memory and of the folder's size, and its seconds."""
    started, memory, disk = time.perf_counter(), 0, 0
    with psutil.Popen(list(map(str, command)), env=os.environ | environment, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, IndexError):
                peak = Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]
                memory = max(memory, 1024 * int(peak))
                disk = max(disk, sum(path.stat().st_size for path in scratch.glob("*/*")))
            time.sleep(0.5)
    if process.returncode:
        raise SystemExit("the build failed")
    return memory, disk, time.perf_counter() - started


@click.group()
def main() -> None: ...


@main.command()
@click.option("--problems", "count", default=40)
def size(count: int) -> None:
    """One epoch on N and on ten times N problems of 300 tokens, and the line through both at 15,000."""
    found = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        words = narrow_model(folder / "narrow")
        for problems in (count, 10 * count):
            write_problems(path := folder / "problems.jsonl", words, problems, (QUESTION_TOKENS, ANSWER_TOKENS))
            flags = ["--model", folder / "narrow", "--problems", path, "--epochs", 1, "--max-new-tokens", 4]
            command = [*RLC, "build", *flags, "--name", f"n{problems}", "--data", folder / "data"]
            told = json.loads(subprocess.check_output([*map(str, command), "--dry-run", "--json"]))
            memory, disk, seconds = watched(command, folder / "cache" / "builds", {"RLC_CACHE": str(folder / "cache")})
            print(f"{problems} problems: {memory / 1e9:.2f} GB of memory, {disk / 1e9:.2f} GB of disk, {seconds:.0f} s")
            print(f"  --dry-run said {told['memory'] / 1e9:.2f} GB and {told['disk'] / 1e9:.2f} GB")
            found.append((memory, disk))
    (memory, disk), slopes = (
        found[1],
        [max(0, large - small) / (9 * count) for small, large in zip(*found, strict=True)],
    )
    print(f"Each problem adds {slopes[0] / 1e3:.0f} kB of memory and {slopes[1] / 1e6:.2f} MB of disk, in float32")
    # More blocks add their terms, with Adam's state, and the 1,024 states of each by which those are scaled.
    deeper = (TRUE_DEPTH - DEPTH) * 4 * WIDTH * (8 * 18 + 3 * 1024)
    bank, more = 12 * WIDTH * PROBLEMS, PROBLEMS - 10 * count
    judge("GB of main memory at 15,000 problems", (memory + more * slopes[0] + deeper) / 1e9, most=16)
    every_state = (disk + more * slopes[1]) / 2
    print(f"All states would take {every_state / 1e9:.0f} GB in bfloat16; {STATES_BYTES / 1e9:.0f} GB are kept")
    judge("GB of disk, with the stored bank", (min(every_state, STATES_BYTES) + found[0][1] + 2 * bank) / 1e9, most=60)
    judge("MiB of the service's cache", cached_size(PROBLEMS, WIDTH) / 2**20, most=CACHE_MB)
    finish()


_FIT = """
import time, torch
from rlc_builder.lessons import Lesson, Reader
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.workshop import Workshop
from rlc_client import load_model
from rlc_client.method.decoder import Decoder
from rlc_evaluator.generated import generate_problems
reader = Reader(Workshop(Decoder(*load_model("demo")), None))
readings = reader.tokenize([Lesson(problem, problem.solution) for problem in generate_problems(4)])
likelihood = Likelihood(reader, 7)
added = torch.zeros(sum(len(each.steps) for each in readings), 2 * 576, requires_grad=True)
while True:
    started = time.perf_counter()
    likelihood.losses(readings, added).sum().backward()
    print(time.perf_counter() - started, flush=True)
    input()
"""


@main.command()
@click.option("--rivals", default=4, help="Processes that keep a core busy.")
def load(rivals: int) -> None:
    """A step of the demo's fit, alone and beside other work, by how long OpenMP's idle threads spin."""
    from rlc_cli.shell import SPINS

    ways, times = {"torch's default": "300000", "ours": SPINS, "none": "0"}, {}
    unset = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    with ExitStack() as stack:

        def start(code: str, **environment: str) -> subprocess.Popen[str]:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            process = subprocess.Popen([sys.executable, "-c", code], env=unset | environment, **pipes)
            stack.callback(process.kill)
            return process

        def step(fit: subprocess.Popen[str]) -> float:
            print(file=fit.stdin, flush=True)
            return float(fit.stdout.readline())

        fits = {way: start(_FIT, GOMP_SPINCOUNT=spins) for way, spins in ways.items()}
        for fit in fits.values():
            fit.stdout.readline()
        for busy in (0, rivals):
            for _ in range(busy):
                start("import time\nwhile time.process_time() < 300: pass")
            for way, fit in fits.items():
                times[way, busy] = sorted(step(fit) for _ in range(3))[1]
                print(f"{busy} rivals, {way}: {times[way, busy] / times[next(iter(ways)), 0]:.2f} times", flush=True)
    fair = (rivals + psutil.cpu_count()) / psutil.cpu_count()
    judge("ours / torch's default, alone", times["ours", 0] / times["torch's default", 0], most=1.1)
    judge("ours under load / a fair share", times["ours", rivals] / times["ours", 0] / fair, most=2)
    finish()


if __name__ == "__main__":
    main()
