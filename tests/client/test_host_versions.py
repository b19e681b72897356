"""Requests that name a version, a trial on a share of users, and a host that starts before its bank."""

import openai
import pytest

from rlc_client import Corrector
from rlc_client.host.versions import BankSource
from tests.support.commands import eventually
from tests.support.host import health, hosted
from tests.support.models import tiny_bank


def ask(client, model="org/tiny", question="7?", **options):
    messages = [{"role": "user", "content": question}]
    return client.chat.completions.create(model=model, messages=messages, **{"max_tokens": 1} | options).choices[0]


def version(client, *arguments, **options):
    address = ask(client, *arguments, **options).rlc["bank"]
    return address and int(address.rpartition(":")[2])


@pytest.fixture
def open_version(service, name):
    return lambda label=None: service.open(f"{name}:{label or 'prod'}", follow=not (label or "").isdigit())


def test_a_request_may_name_a_tag_or_number_of_the_hosts_bank(tiny, service, name, open_version):
    service.publish(tiny_bank(scale=20), name, tags=["prod"])
    service.publish(tiny_bank(scale=9, system_prompt="Other."), name, tags=["next"])
    service.publish(tiny_bank(width=8), name)
    with hosted(Corrector(*tiny, open_version()), source=BankSource(open_version)) as (client, _):
        assert [version(client, f"org/tiny{end}") for end in ("", ":next", ":2", ":1", ":plain")] == [1, 2, 2, 1, None]
        expected = Corrector(*tiny, open_version("2")).solve(["7?"], 12)[0].text
        assert ask(client, "org/tiny:next", max_tokens=12).message.content == expected
        assert client.models.retrieve("org/tiny:next").id == "org/tiny:next"
        service.set_tag(f"{name}:1", "next")
        assert version(client, "org/tiny:next") == 1
        service.delete_tag(f"{name}:next")
        for missing in ("org/tiny:next", "org/tiny:9", "org/tiny:0", "org/tiny:a/b", "org/tiny:"):
            with pytest.raises(openai.NotFoundError):
                ask(client, missing)
        with pytest.raises(openai.BadRequestError, match="width"):
            ask(client, "org/tiny:3")
        assert version(client) == 1


def test_a_share_of_users_get_the_trial_tag_while_it_exists(tiny, service, name, open_version):
    for tag in ("prod", "canary"):
        service.publish(tiny_bank(), name, tags=[tag])
    with hosted(Corrector(*tiny, open_version()), source=BankSource(open_version, "canary", 0.25)) as (client, loop):
        tried = [user for user in map(str, range(400)) if loop.versions.choose(None, user).bank.manifest.version == 2]
        assert 70 < len(tried) < 130
        other = next(user for user in map(str, range(400)) if user not in tried)
        assert [version(client, question=each, user=user) for user in (tried[0], other) for each in "ab"] == [
            2,
            2,
            1,
            1,
        ]
        assert (version(client, question=tried[0]), version(client, question=other)) == (2, 1)
        assert version(client, "org/tiny:prod", user=tried[0]) == 1
        service.delete_tag(f"{name}:canary")
        eventually(lambda: version(client, user=tried[0]) == 1)


@pytest.mark.parametrize("strict", [False, True])
def test_a_host_waits_for_its_bank_and_says_so(tiny, service, name, open_version, strict):
    with hosted(Corrector(*tiny, None, strict=strict), source=BankSource(open_version)) as (client, _):
        if strict:
            with pytest.raises(openai.InternalServerError, match="not there yet"):
                ask(client)
        else:
            assert ask(client).rlc == {"bank": None, "steps": 1, "interventions": 0, "unavailable_steps": 1}
        assert health(client) == {"status": "uncorrected", "uncorrected_answers": int(not strict)}
        service.publish(tiny_bank(), name, tags=["prod"])
        eventually(lambda: health(client)["status"] == "serving")
        assert version(client) == 1
        service.publish(tiny_bank(), name, tags=["prod"])
        assert version(client) == 2
