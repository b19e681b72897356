"""Schemas, log probabilities, continued messages, cut characters and CORS on a host."""

import json

import httpx
import openai
import pytest
import torch

from rlc_client import Corrector, LocalBank
from tests.support.call_templates import calling_pair
from tests.support.host import hosted, prefer
from tests.support.models import QUESTIONS, prompt_ids, tiny_bank

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

ASKED = {"model": "org/tiny", "messages": [{"role": "user", "content": "7?"}]}
ORIGIN = "http://localhost:5173"


@pytest.fixture(scope="module")
def client(tiny):
    with hosted(Corrector(*tiny, LocalBank(tiny_bank(scale=20))), 60, cors=[ORIGIN]) as (client, _):
        yield client


def schema_format(schema, **more):
    return {"type": "json_schema", "json_schema": {"name": "s", "schema": schema, **more}}


def continued(text):
    messages = [*ASKED["messages"], {"role": "assistant", "content": text}]
    return ASKED | {
        "messages": messages,
        "extra_body": {"continue_final_message": True, "add_generation_prompt": False},
    }


def test_each_choice_keeps_to_the_format(tiny, client, monkeypatch):
    choices = client.chat.completions.create(**ASKED, n=4, seed=0, response_format=schema_format({"enum": [1, "b"]}))
    assert {json.loads(choice.message.content) for choice in choices.choices} <= {1, "b"}
    prefer(monkeypatch, tiny[1], '{"a": [1]} and more')
    choice = client.chat.completions.create(**ASKED, response_format={"type": "json_object"}).choices[0]
    assert (choice.message.content, choice.finish_reason) == ('{"a": [1]}', "stop")


def test_a_keyword_that_cannot_be_enforced_is_refused_only_if_strict(client):
    schema = {"type": "array", "uniqueItems": True, "maxItems": 0}
    reply = client.chat.completions.create(**ASKED, response_format=schema_format(schema))
    assert json.loads(reply.choices[0].message.content) == []
    with pytest.raises(openai.BadRequestError, match="uniqueItems"):
        client.chat.completions.create(**ASKED, response_format=schema_format(schema, strict=True))


def test_logprobs_are_the_models_own_on_every_endpoint(tiny, client):
    options, ids = {"extra_body": {"rlc": False}}, prompt_ids(tiny[1], QUESTIONS[0], "Be brief.")
    chat = {**ASKED, **options, "max_tokens": 6, "logprobs": True, "top_logprobs": 3}
    chat["messages"] = [{"role": "user", "content": QUESTIONS[0]}]
    listed = client.chat.completions.create(**chat).choices[0].logprobs.content
    bare = client.completions.create(model="org/tiny", prompt=ids, max_tokens=6, logprobs=0, **options).choices[0]
    chunks = client.chat.completions.create(**chat, stream=True)
    assert [each for chunk in chunks for each in chunk.choices[0].logprobs.content] == listed
    assert bare.logprobs.token_logprobs == pytest.approx([each.logprob for each in listed], abs=1e-4)
    assert len(listed) == len(bare.logprobs.text_offset) == 6
    for each in listed:
        with torch.no_grad():
            values, tokens = tiny[0](torch.tensor([ids])).logits[0, -1].log_softmax(0).topk(3)
        assert [top.logprob for top in each.top_logprobs] == pytest.approx(values.tolist(), abs=1e-3)
        assert bytes(each.bytes).decode(errors="replace") == tiny[1].decode(tokens[:1])
        ids.append(int(tokens[0]))
    corrected = client.chat.completions.create(**chat | {"extra_body": {}}).choices[0].logprobs.content
    assert corrected[0].logprob != pytest.approx(listed[0].logprob, abs=1e-2)


def test_a_final_message_is_continued_also_under_a_schema(tiny, client, monkeypatch):
    rows = prefer(monkeypatch, tiny[1], " cat")
    assert client.chat.completions.create(**continued("It is a")).choices[0].message.content == " cat"
    assert tiny[1].decode(rows[0].job.context).endswith("<s>user\n7?</s><s>assistant\nIt is a")
    format_ = schema_format({"enum": [["dog"], ["owl"]]})
    rest = client.chat.completions.create(**continued('["o'), response_format=format_).choices[0].message.content
    assert json.loads('["o' + rest) == ["owl"]
    with pytest.raises(openai.BadRequestError, match="does not begin in the format"):
        client.chat.completions.create(**continued("Well,"), response_format=format_)


@pytest.mark.parametrize(
    ("begun", "written", "context", "parts"),
    [
        ("It is", " 7.", "<think>\n\n</think>\n\nIt is", ("", " 7.")),
        ("<think>\nIs it", " 8?\n</think>\n\n7.", "assistant\n<think>\nIs it", (" 8?", "7.")),
    ],
)
def test_a_thinking_models_message_is_continued_where_it_stands(begun, written, context, parts, monkeypatch):
    model, tokenizer = calling_pair("hermes", thinks=True)
    rows = prefer(monkeypatch, tokenizer, written)
    with hosted(Corrector(model, tokenizer, None)) as (client, _):
        message = client.chat.completions.create(**continued(begun)).choices[0].message
    assert tokenizer.decode(rows[0].job.context).endswith(context)
    assert (getattr(message, "reasoning", ""), message.content) == parts


def test_a_cut_leaves_no_half_character(tiny, client, monkeypatch):
    prefer(monkeypatch, tiny[1], "a北楼")
    for budget, text in ((2, "a"), (4, "a北"), (6, "a北")):
        assert client.completions.create(model="org/tiny", prompt="7", max_tokens=budget).choices[0].text == text
        corrector = Corrector(*tiny, None)
        assert corrector.solve(["7?"], budget)[0].text == "".join(corrector.stream("7?", budget)) == text


def test_only_named_origins_may_call_from_a_browser(client):
    url, asks = f"{client.base_url}chat/completions", {"access-control-request-method": "POST"}
    asks["access-control-request-headers"] = "authorization,content-type,x-stainless-os"
    with httpx.Client(trust_env=False) as browser:
        allowed, other = (
            browser.options(url, headers={"origin": each, **asks}) for each in (ORIGIN, "http://other.test")
        )
        refused = browser.post(url, headers={"origin": ORIGIN}, json=ASKED)
    assert (allowed.status_code, allowed.headers["access-control-allow-origin"]) == (200, ORIGIN)
    assert "access-control-allow-origin" not in other.headers
    assert (refused.status_code, refused.headers["access-control-allow-origin"]) == (401, ORIGIN)


@pytest.mark.parametrize(
    ("field", "changing", "neutral"),
    [
        ("repetition_penalty", 1.2, 1.0),
        ("min_p", 0.1, 0),
        ("logit_bias", {"5": 9}, {}),
        ("skip_special_tokens", False, True),
        ("add_generation_prompt", False, True),
        ("continue_final_message", True, False),
        ("web_search_options", {}, None),
        ("guided_json", {"type": "object"}, None),
        ("max_output_tokens", 5, None),
    ],
)
def test_a_field_that_would_change_the_answer_is_refused_unless_it_asks_for_nothing(client, field, changing, neutral):
    with pytest.raises(openai.BadRequestError) as caught:
        client.chat.completions.create(**ASKED, extra_body={field: changing})
    assert caught.value.param == field
    assert (
        client.chat.completions.create(**ASKED, max_tokens=1, extra_body={field: neutral}).usage.completion_tokens == 1
    )


@pytest.mark.parametrize("length", [300, 900_000])
def test_a_prompt_that_is_too_long_has_the_code_that_clients_look_for(client, length):
    for call in (
        lambda: client.responses.create(model="org/tiny", input="7" * length),
        lambda: client.completions.create(model="org/tiny", prompt="7" * length),
    ):
        with pytest.raises(openai.BadRequestError) as caught:
            call()
        assert caught.value.code == "context_length_exceeded"
