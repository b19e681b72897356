"""The engine under test, which TEST_ENGINE names, and the ways in which it is set up. Nothing here needs torch."""

import json
import os
import subprocess
from contextlib import closing, contextmanager

import pytest

from rlc_client import LocalBank, load_model
from rlc_proto.bankfile import write_bank_file
from tests.support.banks import encoded_bank, random_bank, with_skills
from tests.support.commands import ROOT

ENGINE = os.environ["TEST_ENGINE"]
WIDTH, DEPTH, BUDGET = 128, 6, 40
CHUNK = 24
QUESTIONS = [
    "What is 2 + 5?",
    "Ada has nine pears and eats two of them. How many are left?",
    "7?",
    "Half of 14 is what",
]

USUAL, CRAMPED = {
    "transformers": ({}, {"chunk_tokens": CHUNK, "cache_tokens": 220}),
    "llama.cpp": ({}, {"n_ubatch": CHUNK, "n_ctx": 256}),
    "vllm": (
        {"enforce_eager": True, "block_size": 32, "kv_cache_memory_bytes": 1 << 24},
        {"max_num_batched_tokens": CHUNK, "max_num_seqs": 8, "num_gpu_blocks_override": 9, "max_model_len": 256},
    ),
}[ENGINE]


def only_on(*engines):
    return pytest.mark.skipif(ENGINE not in engines, reason=f"it is about {' and '.join(engines)}")


def stepwise(layer=2, threshold=-1, **fields):
    shape = {"entries": 40, "width": WIDTH, "num_layers": DEPTH, "layer": layer}
    return random_bank(
        scale=10, model="tiny", system_prompt="Be brief.", settings={"threshold": threshold}, **shape | fields
    )


def skilled(layer=2):
    return with_skills(stepwise(layer))


def encoded(questions=QUESTIONS[:3]):
    return encoded_bank(stepwise(0), questions)


def as_steps(answer):
    return [[step.token_ids, list(step.ids) or None] for step in answer.steps]


class Reference:
    """Calls the functions of reference.py, in the environment of `make test`. Answers are kept."""

    def __init__(self, folder):
        command = [ROOT / ".venv" / "bin" / "python", "-m", "tests.engines.reference"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = subprocess.Popen(command, cwd=ROOT, env=os.environ | {"OMP_NUM_THREADS": "1"}, **pipes)
        self._folder, self._answers = folder, {}

    def __call__(self, *call):
        if (line := json.dumps(call)) not in self._answers:
            print(line, file=self._process.stdin, flush=True)
            self._answers[line] = json.loads(self._process.stdout.readline())
        return self._answers[line]

    def close(self):
        self._process.communicate()

    def path(self, family="llama"):
        return self("save", family, str(self._folder), ENGINE == "llama.cpp")

    def naive(self, contents, prompts, family="llama", budget=BUDGET, guess=()):
        """A `guess` at the tokens only saves time."""
        manifest = LocalBank(contents).manifest
        path = self._folder / f"{manifest.content_hash}-{manifest.layer}-{manifest.settings.threshold}.safetensors"
        write_bank_file(path, manifest, contents.parts())
        return self("naive", family, str(path), prompts, budget, guess)

    def texts(self, contents, questions):
        answers = [[token for step, _ in steps for token in step] for steps in self.naive(contents, questions)]
        return [self("decode", ids).rstrip("\N{REPLACEMENT CHARACTER}" * (len(ids) == BUDGET)) for ids in answers]

    @contextmanager
    def loaded(self, family="llama", **options):
        """(model, tokenizer) on the engine under test, in float32."""
        model, tokenizer = load_model(self.path(family), engine=ENGINE, dtype="float32", **USUAL | options)
        if ENGINE == "transformers":
            yield model, tokenizer
            return
        with closing(model):
            yield model, tokenizer
