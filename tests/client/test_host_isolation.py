"""One request never fails or stalls another, and a stop ends streams with an error that clients can read."""

import logging
import queue
import signal
import socket
import threading
from contextlib import closing

import openai
import pytest

from rlc_client import Corrector, InvalidInput, LocalBank, ServiceUnavailable
from rlc_client.host.app import Policy, create_app
from rlc_client.host.loop import Loop, Order
from rlc_client.host.server import Server
from tests.support.banks import encoded_bank
from tests.support.models import QUESTIONS, skilled_bank, tiny_bank, tiny_model


@pytest.fixture
def endless(tiny):
    """Makes correctors whose model never ends an answer by itself."""

    def make(bank=None, **options):
        corrector = Corrector(tiny_model(max_position_embeddings=10**6), tiny[1], bank, **options)
        corrector.decoder.codec.stop_ids = []
        return corrector

    return make


class Caller:
    def __init__(self, loop, question, tokens=24, **options):
        self.events, self.text = queue.SimpleQueue(), ""
        loop.submit(Order([{"role": "user", "content": question}], tokens, self.events.put, **options))

    def read(self, pieces=10**6):
        """Returns how the answer ended, if it has."""
        for _ in range(pieces):
            if not isinstance(event := self.events.get(timeout=60), str):
                return event
            self.text += event
        return None


@pytest.mark.parametrize("strict", [False, True])
def test_a_zero_query_touches_only_its_own_answer(endless, strict):
    corrector = endless(LocalBank(tiny_bank(scale=20)), strict=strict)
    corrector.decoder.anatomy.model.get_input_embeddings().weight.data[5] = 0
    with closing(Loop(corrector, 999)) as loop:
        (bystander := Caller(loop, QUESTIONS[1], 80)).read(2)
        zero, other = Caller(loop, "", 1, prompt=[5, 5]), Caller(loop, "7?")
        ends = zero.read(), bystander.read(), other.read()
    assert isinstance(ends[0], InvalidInput) if strict else ends[0].answer.unavailable_steps == 1
    assert [bystander.text, other.text] == [
        corrector.solve([q], n)[0].text for q, n in ((QUESTIONS[1], 80), ("7?", 24))
    ]


def test_a_strict_lookup_that_fails_spares_the_plain_answers_beside_it(endless):
    class Away(LocalBank):
        def lookup(self, queries, settings):
            raise ServiceUnavailable("gone")

    with closing(Loop(endless(Away(tiny_bank()), strict=True), 999)) as loop:
        (plain := Caller(loop, "7?", 10**6, use_bank=False)).read(2)
        assert isinstance(Caller(loop, "7?").read(), ServiceUnavailable)
        assert plain.read(plain.events.qsize() + 5) is None


@pytest.mark.parametrize("stage", ["tokenizer", "encoder"])
def test_answers_go_on_while_another_request_is_being_prepared(endless, stage, monkeypatch):
    corrector = endless(LocalBank(encoded_bank(tiny_bank(scale=20, layer=0), ["7?", "slow"])))
    expected = corrector.solve(["slow"], 24)[0]
    owner, reached, free = (
        corrector.decoder.codec if stage == "tokenizer" else LocalBank,
        *map(threading.Semaphore, (0, 0)),
    )
    real, waited = owner.encode, []

    def slow(*arguments):
        if "slow" in str(arguments[-1]) and not waited:
            waited.append(reached.release())
            free.acquire(timeout=60)
        return real(*arguments)

    monkeypatch.setattr(owner, "encode", slow)
    with closing(Loop(corrector, 999)) as loop:
        waiting = Caller(loop, "slow")
        assert reached.acquire(timeout=60)
        assert Caller(loop, "7?").read().answer.interventions
        free.release()
        assert (waiting.read().answer.interventions, waiting.text) == (expected.interventions, expected.text)


def test_a_prompt_that_is_far_too_long_is_refused_after_little_of_it_is_read(tiny, monkeypatch):
    corrector, lengths = Corrector(*tiny, None), []
    encode = corrector.decoder.codec.encode
    monkeypatch.setattr(corrector.decoder.codec, "encode", lambda text: lengths.append(len(text)) or encode(text))
    with closing(Loop(corrector, 999)) as loop:
        assert "this host takes 999" in str(Caller(loop, "7" * 900_000).read())
    assert sum(lengths) < 10_000


@pytest.mark.parametrize("contents", [tiny_bank(scale=20), skilled_bank(scale=20)], ids=["stepwise", "skills"])
def test_a_long_prompt_is_read_between_the_tokens_of_others_and_gets_the_same_answer(endless, contents):
    corrector, long = endless(LocalBank(contents)), "7 + 8? " * 30
    batch, advisor, written = corrector.decoder.batch(4), corrector.advisor(), []
    batch.interleave(16)
    for question in (long, "7?"):
        job = corrector.job(question, 6, "Be brief.", on_token=lambda _, own=question: written.append(own))
        advisor.expect(batch.add(job, advisor.steering), question)
    outcomes = []
    while batch:
        outcomes += batch.advance()
    assert written == ["7?"] * 6 + [long] * 6
    assert [each.answer.token_ids for each in outcomes] == [each.token_ids for each in corrector.solve(["7?", long], 6)]


@pytest.mark.parametrize(("drain_seconds", "signals"), [(0.1, 1), (600, 2)])
def test_a_stop_ends_unfinished_requests_with_an_error_and_no_traceback(endless, drain_seconds, signals, caplog):
    with closing(Loop(endless(), 999)) as loop, socket.create_server(("127.0.0.1", 0)) as listener:
        server = Server(create_app(loop, Policy(["m"], 10**6, 8)), drain_seconds)
        logging.getLogger("uvicorn.error").addHandler(caplog.handler)
        (thread := threading.Thread(target=server.run, args=([listener],))).start()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/v1"
        with openai.OpenAI(base_url=url, api_key="none", max_retries=0) as client:
            chat = client.chat.completions.create(model="m", messages=[{"role": "user", "content": "7?"}], stream=True)
            response = client.responses.create(model="m", input="7?", stream=True)
            for _ in range(signals):
                server.handle_exit(signal.SIGTERM, None)
            for stream in (chat, response):
                with pytest.raises(openai.APIError, match="the host is stopping"):
                    list(stream)
        thread.join()
    logging.getLogger("uvicorn.error").removeHandler(caplog.handler)
    assert "2 unfinished requests" in caplog.text and "Traceback" not in caplog.text
