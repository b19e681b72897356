"""A host that sends its answers to the service, and takes feedback on them."""

from contextlib import closing

import openai
import pytest

from rlc_bank.answers import servicer
from rlc_client import BankClient, Corrector
from rlc_client.host import sending
from rlc_client.host.sending import AnswerSender
from tests.support.commands import dead_port, eventually, refusal, run
from tests.support.host import health, hosted
from tests.support.models import tiny_bank

ASKED = {"model": "org/tiny", "messages": [{"role": "user", "content": "7?"}], "max_tokens": 2}


def rate(client, **body):
    return client.post("/feedback", body=body, cast_to=object)


@pytest.fixture
def recording(tiny, service, name):
    version = service.publish(tiny_bank(scale=20), name).address
    corrector = Corrector(*tiny, service.open(version), threshold=-1)
    with closing(AnswerSender(service.answers, version)) as sender, hosted(corrector, sender=sender) as (client, _):
        yield client, version


def test_every_endpoints_answer_is_recorded_under_its_id_and_can_be_rated_at_once(recording, service, name):
    client, version = recording
    chat = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Yes?"}, *ASKED["messages"]]
    first = client.chat.completions.create(**ASKED | {"messages": chat}, user="ann", n=2)
    assert rate(client, id=first.id, choice=1, rating="bad", correction="Seven")["rating"] == "bad"
    others = [
        [*client.chat.completions.create(**ASKED, stream=True)][-1].id,
        client.responses.create(model="org/tiny", input="7?", max_output_tokens=2).id,
        client.completions.create(model="org/tiny:plain", prompt="7?", max_tokens=2).id,
    ]
    for id in others:
        rate(client, id=id, rating="good")
    stored = {each.id: each for each in service.answers.all(name)}
    assert stored.keys() == {first.id, f"{first.id}-1", *others}
    rated = stored[f"{first.id}-1"]
    assert (rated.messages, rated.question, rated.user, rated.version) == (chat, "7?", "ann", version)
    assert (rated.correction, rated.flagged, stored[first.id].flagged) == ("Seven", True, False)
    assert rated.entries and (stored[others[-1]].version, stored[others[-1]].entries) == ("", ())
    eventually(lambda: health(client)["recorded_answers"] == 5)


def test_bad_feedback_is_refused_with_its_cause(recording, monkeypatch):
    monkeypatch.setattr(servicer, "FEEDBACK_WAIT_SECONDS", 0)
    client, _ = recording
    for body, status, cause in (
        ({"id": "chatcmpl-0", "rating": "bad"}, 404, "no answer chatcmpl-0"),
        ({"id": "chatcmpl-0", "rating": 5}, 400, "rating"),
        ({"id": "chatcmpl-0", "ratng": "bad"}, 400, "ratng"),
        ({"id": "chatcmpl-0"}, 400, "needs a rating"),
        ({"id": "no id", "rating": "bad"}, 400, "id is 1 to 128"),
    ):
        with pytest.raises(openai.APIStatusError, match=cause) as refused:
            rate(client, **body)
        assert refused.value.status_code == status
    with pytest.raises(openai.AuthenticationError):
        rate(client.with_options(api_key="wrong"), id="chatcmpl-0", rating="bad")


def test_a_host_records_nothing_unless_it_is_told_to(tiny):
    with hosted(Corrector(*tiny, None)) as (client, _), pytest.raises(openai.NotFoundError, match="--record-answers"):
        rate(client, id=client.chat.completions.create(**ASKED).id, rating="bad")
    assert "needs --bank" in refusal(run("rlc", "serve", "--model", "demo", "--record-answers"))


def test_without_the_service_answers_go_out_and_their_records_are_dropped_and_counted(tiny, monkeypatch, caplog):
    monkeypatch.setattr(sending, "_MOST_WAITING", 2)
    with (
        dead_port() as nowhere,
        BankClient(nowhere) as away,
        closing(AnswerSender(away.answers, "m/any/faq")) as sender,
        hosted(Corrector(*tiny, None), sender=sender) as (client, _),
    ):
        reply = client.chat.completions.create(**ASKED, n=5)
        eventually(lambda: health(client)["dropped_answers"] == 5)
        with pytest.raises(openai.InternalServerError, match="unavailable"):
            rate(client, id=reply.id, rating="bad")
    assert caplog.text.count("being dropped") == 1
