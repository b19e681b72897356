"""The README and docs/ stay true: their links lead somewhere, their commands parse, and their examples run.

To run, a small random model stands in for every model that they name, and free ports for the usual ones. The reference
pages take a service and a bank for granted. The README and the tutorial don't, and `test_readme.py` runs them.
"""

import json
import re
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path

import click
import httpx
import openai
import pytest

from rlc_cli import rlc, rlc_bank
from rlc_client import BankClient
from rlc_client.engines import models
from rlc_client.engines.transformers import loading
from tests.support.commands import BIN, ROOT, dead_port, invoke, server_process, write_rows
from tests.support.models import skilled_bank, tiny_model
from tests.support.relatives import few_everyday_prompts

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
GROUPS = {"rlc": rlc.group, "rlc-bank": rlc_bank.group}
ONLY_PARSED = "results.md", "reproduce.md", "engines.md", "vllm-serve.md"
"""They need the public data sets, hours, or another engine's environment."""
NEEDS_MORE = re.compile(r"--qdrant|YOUR_PROVIDER|gsm8k|\.gguf|--layer -12|rlc-bank serve")
ROWS = [{"question": f"What is {n} + 1?", "answer": str(n + 1), "solution": f"{n} + 1 = {n + 1}"} for n in range(12)]
ROWS += [{"question": "What is 17 * 23?", "answer": "391", "solution": "17 * 23 = 391"}]


def blocks(page):
    """(language, text) of each fenced block."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def commands(language, text):
    """The words of each of our commands in a block, without any variables or redirection around it."""
    lines = text.replace("\\\n", " ").splitlines() if language in ("sh", "console") else []
    for line in [each[2:] for each in lines if each.startswith("$ ")] if language == "console" else lines:
        if "rlc" not in line:
            continue
        words = shlex.split(re.sub(r"\[--from SOURCE\]| [>&].*", "", line), comments=True)
        if start := [at for at, word in enumerate(words) if word in GROUPS][:1]:
            yield words[start[0] :]


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files_and_headings_that_exist(name):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[name].read_text(encoding="utf-8")):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], target


@pytest.mark.parametrize("name", PAGES)
def test_commands_have_the_flags_and_arguments_that_they_are_shown_with(name):
    for language, text in blocks(PAGES[name]):
        for program, command, *arguments in commands(language, text):
            try:
                GROUPS[program].commands[command].make_context(command, arguments)
            except click.BadParameter as error:
                assert "does not exist" in error.message, arguments
        assert all((ROOT / script).exists() for script in re.findall(r"\b(?:benchmarks|tests)/[\w/]+\.py", text))
        if language == "python":
            compile(text, name, "exec")


@pytest.fixture
def place(tiny, tmp_path, monkeypatch):
    """A folder with the files that the pages name, and a service with the bank `math:prod`. Yields its address."""
    monkeypatch.chdir(tmp_path)
    for part in (tiny_model(), tiny[1]):
        part.save_pretrained(tmp_path / "demo")
    monkeypatch.setattr(loading, "locate", lambda *_: (str(tmp_path / "demo"), {}))
    monkeypatch.setattr(models, "_DEMO_MAX_NEW_TOKENS", 8)
    monkeypatch.setattr(models, "MAX_NEW_TOKENS", 8)
    for file, rows in {"train": ROWS, "test": ROWS[:2], "mistakes": ROWS[:1]}.items():
        write_rows(tmp_path / f"{file}.jsonl", rows)
    Path("tickets.csv").write_text("text,category\n" + "".join(f"Ticket {n},{'ab'[n % 2]}cd\n" for n in range(12)))
    Path("week3.csv").write_text("Week 3\nProblem;Target\nWhat is half of 5?;2,5\n")
    with server_process("--data", tmp_path / "served") as (_, target), few_everyday_prompts(2):
        monkeypatch.setenv("RLC_SERVER", target)
        invoke("rlc", "build", "--model", "demo", "--problems", "train.jsonl", "--name", "math", "--epochs", 1)
        with BankClient(target) as service:
            for _ in range(3):
                service.publish(service.download("math:1"), tags=["prod"])
        yield target


@pytest.mark.parametrize("name", [name for name in PAGES if name not in (*ONLY_PARSED, "README.md", "tutorial.md")])
def test_examples_run(name, place, tiny):
    vectors = skilled_bank().entries
    known = {"keys": vectors.keys, "process": vectors.process, "result": vectors.result, "openai": openai}
    known |= {"tokenizer": tiny[1], "model": tiny_model()}
    with ExitStack() as stack, dead_port() as host:
        known["service"] = stack.enter_context(BankClient(place))
        for language, text in blocks(PAGES[name]):
            if "14B-Instruct/44/" in text:  # tests/cli/test_transfer_commands.py has models of that shape
                continue
            if language == "python":
                exec(text.replace("localhost:50051", place).replace("127.0.0.1:8000", host), known)
            for words in commands(language, text):
                if words[:2] == ["rlc", "serve"]:
                    host = serve(stack, words, text)
                elif words[:2] == ["rlc", "console"]:
                    assert "Answers" in httpx.get(f"{start(stack, words)}/answers", trust_env=False).text
                elif not NEEDS_MORE.search(shlex.join(words)):
                    done = invoke(*words)
                    assert not done.return_value or words[1] == "teach", done.output  # a random model may not learn


def start(stack, words):
    """Starts a command that listens, and returns its URL."""
    command = [BIN / "rlc", *["./demo" if word == "demo" else word for word in words[1:]]]
    command += ["--listen", "127.0.0.1:0", "--max-new-tokens", "8"]
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    stack.callback(process.terminate)
    return process.stdout.readline().split()[-1]


def serve(stack, words, block):
    """Starts a host and, if it records, has it write a row with an answer filled in. Returns its address."""
    key = dict(re.findall(r"(RLC_API_KEY)=(\S+)", block)).get("RLC_API_KEY", "none")
    url = start(stack, [*words, "--api-key", key])
    if "--record" in words:
        with openai.OpenAI(base_url=url, api_key=key) as client:
            client.chat.completions.create(model="demo", messages=[{"role": "user", "content": "What is 2 + 5?"}])
        path = Path(words[words.index("--record") + 1])
        write_rows(path, [json.loads(path.read_text()) | {"answer": "7"}])
    return url.split("/")[2]
