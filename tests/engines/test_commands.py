"""`rlc solve`, `eval` and `serve`, with --engine."""

import json
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import click
import openai
import pytest

from tests.engines.support import BUDGET, ENGINE, QUESTIONS, USUAL, only_on, skilled
from tests.support.commands import BIN, as_json, invoke, write_rows


@pytest.fixture(scope="module")
def expected(reference):
    """The text of the naive loop's answer to each question."""
    return reference.texts(skilled(), QUESTIONS)


@pytest.fixture
def flags(reference, publish, target):
    options = [part for key, value in USUAL.items() for part in ("--engine-option", f"{key}={json.dumps(value)}")]
    model = ["--model", reference.path(), "--engine", ENGINE, *options, "--dtype", "float32"]
    return [*model, "--max-new-tokens", str(BUDGET), "--server", target, "--bank", publish(skilled()).address]


def test_solve_prints_nothing_but_its_result(flags, expected):
    done = subprocess.run([BIN / "rlc", "solve", *flags, "--json", QUESTIONS[0]], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["text"] == expected[0]


def test_eval_runs_the_bank_and_its_controls(flags, expected, tmp_path):
    problems = write_rows(tmp_path / "problems.jsonl", [{"question": each, "answer": "7"} for each in QUESTIONS])
    arms, out = "bank,shared-only,retrieved-examples", tmp_path / "out.jsonl"
    data = as_json("rlc", "eval", *flags, "--problems", problems, "--arms", arms, "--out", out)
    assert {name: arm["bank_rate"] for name, arm in data["arms"].items()} == {
        "native": 0,
        "bank": 1,
        "shared-only": 1,
        "retrieved-examples": 0,
    }
    assert [row["output"] for row in map(json.loads, out.open()) if row["arm"] == "bank"] == expected


@only_on("vllm", "llama.cpp")
def test_eval_refuses_an_arm_that_needs_transformers_before_it_loads_anything(flags, tmp_path):
    problems = write_rows(tmp_path / "problems.jsonl", [{"question": "7?", "answer": "7"}])
    with pytest.raises(click.UsageError, match="teacher arm runs on the transformers engine"):
        invoke("rlc", "eval", *flags, "--problems", problems, "--arms", "teacher")


def test_serve_answers_many_callers_at_once_and_ends_cleanly(flags, expected):
    command = [BIN / "rlc", "serve", *flags, "--listen", "127.0.0.1:0", "--strict"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            client = openai.OpenAI(base_url=process.stdout.readline().split()[-1], api_key="none", max_retries=0)

            def ask(question, stream):
                messages = [{"role": "user", "content": question}]
                reply = client.chat.completions.create(model="llama", messages=messages, stream=stream, top_p=1)
                if stream:
                    return "".join(chunk.choices[0].delta.content or "" for chunk in reply)
                return reply.choices[0].message.content

            with ThreadPoolExecutor(8) as pool:
                assert list(pool.map(ask, QUESTIONS * 2, [False] * 4 + [True] * 4)) == expected * 2
            prompt = f"<s>system\nBe brief.</s><s>user\n{QUESTIONS[0]}</s><s>assistant\n"
            assert client.completions.create(model="llama", prompt=prompt, max_tokens=99).choices[0].text == expected[0]
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0
        finally:
            process.kill()
