"""What only llama.cpp has: a cache that grows, and states that are edited through ggml."""

import queue
from contextlib import closing

import pytest

from rlc_client import Corrector, Exhausted, LocalBank
from rlc_client.host.loop import Done, Loop, Order
from tests.engines.support import BUDGET, QUESTIONS, WIDTH, encoded, only_on, stepwise

pytestmark = only_on("llama.cpp")


@pytest.fixture
def pair(reference):
    with reference.loaded() as loaded:
        yield loaded


def limit_memory(monkeypatch, engine, most_cells):
    make_context = engine.make_context

    def limited(slots, cells, watched):
        if cells > most_cells:
            raise Exhausted(f"llama.cpp can't make a cache of {cells} tokens")
        return make_context(slots, cells, watched)

    engine.lend(0)
    monkeypatch.setattr(engine, "make_context", limited)


@pytest.mark.parametrize("has_cache", [True, False])
def test_answers_wait_for_a_cache_that_cannot_grow(pair, monkeypatch, caplog, has_cache):
    corrector, questions = Corrector(*pair, LocalBank(stepwise())), QUESTIONS * 3
    expected = corrector.solve(questions, BUDGET)
    limit_memory(monkeypatch, pair[0], 512)
    if has_cache:
        context = pair[0].make_context(12, 512, True)
        monkeypatch.setattr(pair[0], "lend", lambda _: context)
        limit_memory(monkeypatch, pair[0], 0)
    assert [each.token_ids for each in corrector.solve(questions, BUDGET)] == [each.token_ids for each in expected]
    assert caplog.text.count("answers wait for room") == 1


def test_a_request_that_no_cache_can_hold_fails_alone(pair, monkeypatch):
    limit_memory(monkeypatch, pair[0], 256)
    events = [queue.SimpleQueue() for _ in range(3)]
    with closing(Loop(Corrector(*pair, None, system_prompt=""), 9999)) as loop:
        for question, own in zip(("7?", "7" * 300, "8?"), events, strict=True):
            loop.submit(Order([{"role": "user", "content": question}], BUDGET, own.put, logprobs=1))
        ends = [
            next(each for each in iter(lambda own=own: own.get(timeout=60), None) if isinstance(each, Done | Exception))
            for own in events
        ]
    assert [type(end) for end in ends] == [Done, Exhausted, Done]


def test_a_gpu_is_sent_only_the_rows_that_changed(pair, monkeypatch):
    from rlc_client.engines.llama_cpp import ggml

    corrector = Corrector(*pair, LocalBank(encoded(QUESTIONS[:1])))
    expected, sizes, write = corrector.solve(QUESTIONS, 8), [], ggml._set
    monkeypatch.setattr(ggml, "in_main_memory", lambda _: False)
    monkeypatch.setattr(ggml, "_set", lambda *arguments: sizes.append(arguments[3] // (4 * WIDTH)) or write(*arguments))
    assert [each.token_ids for each in corrector.solve(QUESTIONS, 8)] == [each.token_ids for each in expected]
    assert [bool(each.interventions) for each in expected] == [True, False, False, False]
    assert sizes[-1] == 1 and max(sizes) < len(corrector.job(QUESTIONS[0], 8, "Be brief.").context)
