"""One way of decoding for engines.py. After each forward call it tells how far it is, and waits for its next turn.

With a bank it is our loop. Without one it is the engine as it comes: `generate`, vLLM's own LLMEngine, or llama.cpp
with no callback.
"""

import json
import os
import random
import re
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from rlc_client import BankClient, Corrector, load_model
from rlc_client.engines.demo import demo_folder
from rlc_client.method.decoder import Decoder
from rlc_client.method.steps import SYSTEM_PROMPT, Codec

Way = Callable[[Sequence[str], int], None]
REPORTS = os.fdopen(os.dup(1), "w")


class Clock:
    tokens, seconds, started = 0, 0.0, 0.0
    processor = 0.0
    """The process's processor time when the order came."""

    def report(self, done: bool) -> None:
        self.seconds += time.perf_counter() - self.started
        # Not getrusage, whose peak starts as the parent's.
        peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) // 1024 if done else 0
        times = {"seconds": self.seconds, "processor": time.process_time() - self.processor}
        print(json.dumps({"done": done, "tokens": self.tokens, "MB": peak, **times}), file=REPORTS)
        REPORTS.flush()

    def wait(self) -> None:
        self.report(done=False)
        if not sys.stdin.readline():
            raise SystemExit
        self.started = time.perf_counter()

    def count(self, tokens: int) -> None:
        self.tokens += tokens


clock = Clock()


def ours(engine: str, model: str, options: dict[str, Any], target: str, address: str | None) -> Way:
    decoder = Decoder(*load_model(model, engine=engine, **options))
    bank = address and BankClient(target).open(address)
    corrector = Corrector.on(decoder, bank, threshold=-1, strict=True)
    ends: dict[int, int] = {}

    def ends_step(step: Sequence[int]) -> bool:
        """After 30 to 50 tokens, so that rows end theirs at different times, as real ones do."""
        if len(step) == 1:
            ends[id(step)] = lengths.randint(30, 50)
        return len(step) == ends[id(step)]

    decoder.codec.ends_step, lengths = ends_step, random.Random(0)

    def run(questions: Sequence[str], tokens: int) -> None:
        batch, advisor = decoder.batch(len(questions)), corrector.advisor()
        for question in questions:
            job = corrector.job(question, tokens, SYSTEM_PROMPT, ignore_eos=True, on_token=lambda _: clock.count(1))
            advisor.expect(batch.add(job, advisor.steering), question)
        batch.share()
        while batch:
            if any(bank and each.answer.interventions != len(each.answer.steps) for each in batch.advance()):
                raise ValueError("a step went uncorrected")
            clock.wait()

    return run


def stock_generate(name: str) -> Way:
    model, tokenizer = load_model(name)
    model.generation_config.eos_token_id = None

    def each_token(_ids: Any, scores: Any) -> Any:
        clock.count(len(scores))
        clock.wait()
        return scores

    def run(questions: Sequence[str], tokens: int) -> None:
        prompts = [Codec(model, tokenizer).prompt(question, SYSTEM_PROMPT) for question in questions]
        inputs = tokenizer.pad({"input_ids": prompts}, padding_side="left", return_tensors="pt")
        model.generate(**inputs, max_new_tokens=tokens, do_sample=False, logits_processor=[each_token])

    return run


def stock_vllm(name: str, options: dict[str, Any]) -> Way:
    os.environ.update(VLLM_ENABLE_V1_MULTIPROCESSING="0", VLLM_NO_USAGE_STATS="1", VLLM_LOGGING_LEVEL="ERROR")
    os.environ.update(VLLM_HOST_IP="127.0.0.1", GLOO_SOCKET_IFNAME="lo")
    from vllm import LLM, SamplingParams

    model = LLM(str(demo_folder()) if name == "demo" else name, dtype="float32", use_tqdm_on_load=False, **options)
    codec, engine = Codec(None, model.get_tokenizer()), model.llm_engine

    def run(questions: Sequence[str], tokens: int) -> None:
        greedy = SamplingParams(temperature=0, max_tokens=tokens, ignore_eos=True, detokenize=False)
        for number, question in enumerate(questions):
            engine.add_request(str(number), {"prompt_token_ids": codec.prompt(question, SYSTEM_PROMPT)}, greedy)
        while engine.has_unfinished_requests():
            clock.count(len(engine.step()))
            clock.wait()

    return run


def main(
    engine: str, model: str, options: dict[str, Any], target: str, address: str | None, our_loop: bool = False
) -> None:
    os.dup2(2, 1)  # what a library prints is not a report
    if address or our_loop or engine == "llama.cpp":
        run = ours(engine, model, options, target, address)
    else:
        run = stock_vllm(model, options) if engine == "vllm" else stock_generate(model)
    while order := sys.stdin.readline():
        clock.tokens, clock.seconds, clock.started = 0, 0.0, time.perf_counter()
        clock.processor = time.process_time()
        run(*json.loads(order))
        clock.report(done=True)


if __name__ == "__main__":
    main(sys.argv[1], *json.loads(sys.argv[2]))
