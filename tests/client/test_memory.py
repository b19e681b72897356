"""The cache's budget, and running out of memory."""

import queue
from contextlib import closing
from itertools import cycle

import pytest
import torch

from rlc_client import Corrector, LocalBank
from rlc_client.engines.transformers import engine
from rlc_client.host.loop import Done, Loop, Order
from rlc_client.method.batch import Batch
from tests.support.models import DEPTH, QUESTIONS, recent_model, skilled_bank, tiny_model

BANK = skilled_bank(scale=20)


def fails_beyond(model, tokens):
    """In mid-pass, as an accelerator would."""

    def check(_module, _inputs, output):
        if output.shape[:2].numel() > tokens:
            raise torch.OutOfMemoryError("CUDA out of memory")

    model.model.layers[3].register_forward_hook(check)


@pytest.mark.parametrize(("make", "attending"), [(tiny_model, DEPTH), (lambda: recent_model("lfm2"), DEPTH // 2)])
def test_the_cache_is_budgeted_from_free_memory_and_rows_wait_their_turn(tiny, monkeypatch, make, attending):
    model, token_bytes = make(), attending * 2 * 2 * 8 * 4
    expected = Corrector(model, tiny[1], LocalBank(BANK)).solve(QUESTIONS, 16)
    monkeypatch.setattr(engine, "free_bytes", lambda _: 100 * token_bytes / 0.6 + 1)
    corrector, rows = Corrector(model, tiny[1], LocalBank(BANK)), []
    model.register_forward_hook(lambda _module, _inputs, output: rows.append(output.logits.shape[:2].numel()))
    assert [each.token_ids for each in corrector.solve(QUESTIONS, 16)] == [each.token_ids for each in expected]
    assert corrector.decoder.engine.limits.cache_tokens == 100 and max(rows) <= 2


def test_the_last_long_answer_of_a_batch_grows_no_idle_slots_and_later_rows_are_right(tiny):
    corrector = Corrector(*tiny, LocalBank(BANK))
    runner, steering = corrector.decoder.engine.runner(), corrector.advisor().steering
    batch = Batch(runner, corrector.decoder.codec, 8)

    def written(batch, budgets):
        for question, budget in zip(cycle(QUESTIONS), budgets):
            batch.add(corrector.job(question, budget, "Be brief.", ignore_eos=True), steering)
        batch.share()
        outcomes = []
        while batch:
            outcomes += batch.advance()
        return [each.answer.token_ids for each in sorted(outcomes, key=lambda each: each.job)]

    budgets = [2, 2, 2, 120, 2, 2, 2, 2]
    assert written(batch, budgets) == written(corrector.decoder.batch(1), budgets)
    assert {len(buffer) for buffer in runner.attended()} == {1}
    assert written(batch, [8] * 8) == written(corrector.decoder.batch(1), [8] * 8)


def test_out_of_memory_halves_the_batch_and_changes_no_answer(tiny, caplog):
    model = tiny_model()
    expected = Corrector(model, tiny[1], LocalBank(BANK)).solve(QUESTIONS * 2, 16)
    corrector = Corrector(model, tiny[1], LocalBank(BANK))
    fails_beyond(model, 130)
    assert [each.token_ids for each in corrector.solve(QUESTIONS * 2, 16)] == [each.token_ids for each in expected]
    assert "--batch-size" in caplog.text


def test_a_request_that_does_not_fit_alone_fails_alone(tiny):
    model, events = tiny_model(), [queue.SimpleQueue() for _ in range(3)]
    corrector = Corrector(model, tiny[1], LocalBank(BANK))
    fails_beyond(model, 130)
    with closing(Loop(corrector, 999)) as loop:
        for question, own in zip(("7?", "7" * 200, "8?"), events, strict=True):
            loop.submit(Order([{"role": "user", "content": question}], 16, own.put))
        ends = [
            next(e for e in iter(lambda q=own: q.get(timeout=60), None) if not isinstance(e, str)) for own in events
        ]
    assert [type(end) for end in ends] == [Done, torch.OutOfMemoryError, Done]
