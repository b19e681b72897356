"""The cache's budget, and running out of memory."""

import queue
from contextlib import closing

import pytest
import torch

from rlc_client import Corrector, LocalBank
from rlc_client.engines.transformers import engine
from rlc_client.host.loop import Done, Loop, Order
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
