"""`rlc serve`, through the official client and real sockets."""

import json
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import click
import openai
import pytest

from rlc_client import BankNotFound, Corrector, InvalidInput, LocalBank, ServiceUnavailable
from rlc_client.host.app import MAX_BODY_BYTES
from tests.support.commands import BIN, dead_port, eventually, invoke
from tests.support.host import health, hosted
from tests.support.models import QUESTIONS, prompt_ids, skilled_bank, tiny_bank, tiny_model

BANK = tiny_bank(scale=20)


@pytest.fixture(scope="module")
def corrector(tiny):
    return Corrector(*tiny, LocalBank(BANK))


@pytest.fixture(scope="module")
def client(corrector):
    with hosted(corrector) as (client, _):
        yield client


@pytest.fixture
def endless(tiny):
    """A model that never ends an answer by itself."""
    model = tiny_model(max_position_embeddings=10**6)
    corrector = Corrector(model, tiny[1], LocalBank(BANK))
    corrector.decoder.codec.stop_ids = []
    return corrector


def test_health_tells_the_hit_rate_of_answers_that_asked_the_bank(tiny):
    bank = skilled_bank(scale=20)
    best = sorted(each.steps[0].best_similarity for each in Corrector(*tiny, LocalBank(bank)).solve(QUESTIONS, 1))
    corrector = Corrector(*tiny, LocalBank(bank), threshold=(best[0] + best[1]) / 2)
    with hosted(corrector) as (client, _):
        assert health(client) == {"status": "serving", "hit_rate": None, "answers": 0, "uncorrected_answers": 0}
        texts = [ask(client, question).choices[0].message.content for question in QUESTIONS]
        ask(client, extra_body={"rlc": False})
        assert health(client) == {"status": "serving", "hit_rate": 0.75, "answers": 4, "uncorrected_answers": 0}
    assert texts == [answer.text for answer in corrector.solve(QUESTIONS, 24)]


def ask(client, question=QUESTIONS[0], **options):
    defaults = {"model": "org/tiny", "messages": [{"role": "user", "content": question}]}
    return client.chat.completions.create(**defaults | options)


def said(completion):
    return completion.choices[0].message.content


def test_a_completion_is_solves_answer_with_its_usage_whole_or_streamed(tiny, corrector, client):
    (answer,), whole = corrector.solve(QUESTIONS[:1], 24), ask(client, max_tokens=10**6)
    counts = len(prompt_ids(tiny[1], QUESTIONS[0], "Be brief.")), len(answer.token_ids)
    assert (said(whole), whole.choices[0].finish_reason) == (answer.text, "length")
    assert (whole.usage.prompt_tokens, whole.usage.completion_tokens, whole.usage.total_tokens) == (
        *counts,
        sum(counts),
    )
    assert whole.choices[0].rlc["interventions"] == answer.interventions > 1

    first, *middle, last, usage = ask(client, stream=True, stream_options={"include_usage": True})
    assert (first.choices[0].delta.role, last.choices[0].finish_reason) == ("assistant", "length")
    assert "".join(chunk.choices[0].delta.content for chunk in middle) == answer.text
    assert (len(middle) > 5, usage.choices, usage.usage) == (True, [], whole.usage)


def test_concurrent_requests_corrected_and_plain_get_their_own_answers(tiny, corrector, client):
    plain = Corrector(*tiny, None, system_prompt="Be brief.")
    ways = [{}, {}, {"extra_body": {"rlc": False}}, {"model": "org/tiny:plain"}]
    with ThreadPoolExecutor(4) as pool:
        got = list(pool.map(lambda question, way: said(ask(client, question, **way)), QUESTIONS, ways))
    assert got == [answer.text for answer in corrector.solve(QUESTIONS[:2], 24) + plain.solve(QUESTIONS[2:], 24)]


@pytest.mark.parametrize("stream", [False, True])
def test_a_stop_string_ends_the_answer_before_itself(corrector, client, stream):
    text = corrector.solve(QUESTIONS[:1], 24)[0].text
    stop = text[text.index("\n\n") :][:3]
    if stream:
        choices = [chunk.choices[0] for chunk in ask(client, stop=["never", stop], stream=True)]
        got = "".join(choice.delta.content or "" for choice in choices), choices[-1].finish_reason
    else:
        whole = ask(client, stop=stop)
        got = said(whole), whole.choices[0].finish_reason
        assert whole.usage.completion_tokens < 24
    assert got == (text[: text.index(stop)], "stop")


def test_sampling_is_seeded_and_each_choice_is_its_own(client):
    first, again = ([c.message.content for c in ask(client, temperature=1.5, seed=7, n=2).choices] for _ in range(2))
    assert first == again
    assert len({*first, said(ask(client))}) == 3


def test_fields_that_ask_for_nothing_leave_decoding_greedy(client):
    tools = [{"type": "function", "function": {"name": "f"}}]
    neutral = [{"top_p": 1}, {"extra_body": {"top_k": -1}}, {"tools": tools, "tool_choice": "none"}, {"tools": []}]
    assert {said(ask(client, seed=1, **each)) for each in neutral} == {said(ask(client))}
    assert said(ask(client, seed=1, top_p=0.99)) != said(ask(client))


def test_content_parts_and_a_developer_turn_mean_what_text_and_a_system_turn_do(client):
    parts = [
        {"role": "developer", "content": "Be brief."},
        {"role": "user", "content": [{"type": "text", "text": "7?"}]},
    ]
    assert said(ask(client, messages=parts)) == said(ask(client, "7?"))


def test_models_are_listed_and_the_key_guards_every_call(client):
    assert [model.id for model in client.models.list()] == ["org/tiny", "org/tiny:plain"]
    assert client.models.retrieve("org/tiny").id == "org/tiny"
    stranger = client.with_options(api_key="other")
    for call in (stranger.models.list, lambda: stranger.models.retrieve("org/tiny"), lambda: ask(stranger)):
        with pytest.raises(openai.AuthenticationError):
            call()


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ({"model": "gpt"}, 404, "serves org/tiny"),
        ({"messages": []}, 400, "messages"),
        ({"question": " "}, 400, "empty"),
        ({"question": "7" * 300, "stream": True}, 400, "this host takes 200"),
        ({"question": "7" * MAX_BODY_BYTES}, 413, "bytes at most"),
        ({"question": [{"type": "image_url", "image_url": {"url": "x"}}]}, 400, "should be 'text'"),
        ({"temperature": 3}, 400, "temperature"),
        ({"max_tokens": 0}, 400, "max_tokens"),
        ({"top_logprobs": 21}, 400, "top_logprobs"),
        ({"tool_choice": "required"}, 400, "no function is offered"),
        ({"extra_body": {"chat_template_kwargs": {"chat_template": "{{ 1 }}"}}}, 400, "not a variable"),
        ({"extra_body": {"chat_template_kwargs": {"tokenize": True}}}, 400, "not a variable"),
        ({"response_format": {"type": "yaml"}}, 400, "response_format"),
        ({"n": 9}, 429, "8 answers at once"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause_and_the_host_goes_on(client, options, status, cause):
    with pytest.raises(openai.APIStatusError, match=cause) as caught:
        ask(client, **options)
    assert caught.value.status_code == status
    assert ask(client, max_tokens=1).usage.completion_tokens == 1


def test_a_request_joins_a_running_batch_and_callers_that_leave_are_cancelled(endless):
    with hosted(endless, max_new_tokens=10**6, max_requests=2) as (client, engine):
        with ask(client, stream=True) as stream:
            next(stream)
            assert said(ask(client, "7?", max_tokens=12)) == endless.solve(["7?"], 12)[0].text
            body = json.dumps({"model": "org/tiny", "messages": [{"role": "user", "content": "7?"}]})
            head = "POST /v1/chat/completions HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer key\r\n"
            head += f"Content-Length: {len(body)}"
            with socket.create_connection(("127.0.0.1", client.base_url.port)) as silent:
                silent.sendall(f"{head}\r\n\r\n{body}".encode())
                eventually(lambda: len(engine._batch.running) == 2)
                with pytest.raises(openai.RateLimitError):
                    ask(client)
            eventually(lambda: len(engine._works) == 1)
        eventually(lambda: not engine._works)
        assert ask(client, max_tokens=2, n=2).usage.completion_tokens == 4


def test_a_strict_host_answers_503_while_the_bank_is_away_and_recovers(tiny):
    class Flaky(LocalBank):
        answers = 0

        def lookup(self, queries, settings):
            self.answers -= 1
            if self.answers < 0:
                raise ServiceUnavailable("the bank is gone")
            return super().lookup(queries, settings)

    bank = Flaky(BANK)
    with hosted(Corrector(*tiny, bank, strict=True)) as (client, _):
        with pytest.raises(openai.InternalServerError, match=r"503.*gone"):
            ask(client)
        bank.answers = 1
        with pytest.raises(openai.APIError, match="gone"):
            list(ask(client, stream=True))
        bank.answers = 100
        assert ask(client).choices[0].rlc["interventions"] > 1


def test_a_host_follows_a_tag_and_keeps_its_version_when_the_new_one_does_not_fit(tiny, service, name):
    service.publish(BANK, name)
    with hosted(Corrector(*tiny, service.open(name, follow=True), strict=True)) as (client, _):
        used = []
        for contents in (BANK, tiny_bank(width=8)):
            used.append(ask(client, max_tokens=1).choices[0].rlc["bank"])
            service.publish(contents, name)
        used.append(ask(client, max_tokens=1).choices[0].rlc["bank"])
    assert used == [f"tiny/2/{name}:{number}" for number in (1, 2, 2)]


def test_the_command_serves_a_published_bank_and_ends_cleanly(
    corrector, tiny_folder, service, target, name, monkeypatch
):
    service.publish(BANK, name)
    monkeypatch.setenv("RLC_API_KEY", "key")
    options = ["--model", tiny_folder, "--bank", name, "--server", target, "--listen", "127.0.0.1:0", "--strict"]
    with subprocess.Popen([BIN / "rlc", "serve", *options], stdout=subprocess.PIPE, text=True) as process:
        try:
            with openai.OpenAI(base_url=process.stdout.readline().split()[-1], api_key="key") as client:
                assert said(ask(client, model="tiny", max_tokens=24)) == corrector.solve(QUESTIONS[:1], 24)[0].text
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0
        finally:
            process.kill()


def test_the_command_starts_before_its_bank_and_tries_a_second_tag(tiny_folder, service, target, name):
    options = ["--model", tiny_folder, "--bank", f"{name}:prod", "--server", target, "--listen", "127.0.0.1:0"]
    with pytest.raises(BankNotFound, match="with --follow"):
        invoke("rlc", "serve", *options)
    options += ["--follow", "--trial", "next", "--trial-share", "1", "--cors-origin", "HTTP://Page.test:80/"]
    with subprocess.Popen([BIN / "rlc", "serve", *options], stdout=subprocess.PIPE, text=True) as process:
        try:
            with openai.OpenAI(base_url=process.stdout.readline().split()[-1], api_key="none") as client:

                def used(model="tiny"):
                    return ask(client, model=model, max_tokens=1).choices[0].rlc["bank"]

                assert (used(), health(client)["status"]) == (None, "uncorrected")
                for number, tag in enumerate(("prod", "next"), 1):
                    service.publish(BANK, name, tags=[tag])
                    eventually(lambda number=number: used() == f"tiny/2/{name}:{number}")
                assert used("tiny:1") == used("tiny:prod") == f"tiny/2/{name}:1"
                listed = client.models.with_raw_response.list(extra_headers={"origin": "http://page.test"})
                assert listed.headers["access-control-allow-origin"] == "http://page.test"
        finally:
            process.kill()


@pytest.mark.parametrize("flags", [["--trial", "next"], ["--trial-share", "0.5"], ["--cors-origin", "localhost:5173"]])
def test_the_command_refuses_flags_that_would_do_nothing(flags):
    with pytest.raises(click.UsageError, match=flags[0]):
        invoke("rlc", "serve", "--model", "./none", *flags)


def test_the_command_refuses_an_address_that_is_malformed_taken_or_open_to_all():
    with dead_port() as taken:
        for listen, cause in (("8000", "HOST:PORT"), (taken, "in use"), ("0.0.0.0:0", "RLC_API_KEY")):
            with pytest.raises(InvalidInput, match=cause):
                invoke("rlc", "serve", "--model", "./none", "--listen", listen)
