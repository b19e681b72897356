"""/v1/responses, held to the types of OpenAI's client."""

import openai
import pytest
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import TypeAdapter

from rlc_client import Corrector, LocalBank
from tests.support.call_templates import calling_pair
from tests.support.host import hosted, prefer
from tests.support.models import tiny_bank

FUNCTION = {"name": "add", "parameters": {"type": "object"}}
CALL = '<tool_call>{"name": "add", "arguments": {"a": 2}}</tool_call>'


@pytest.fixture(scope="module")
def pair():
    return calling_pair("hermes", thinks=True)


@pytest.fixture(scope="module")
def client(pair):
    with hosted(Corrector(*pair, LocalBank(tiny_bank(scale=20))), 200, max_prompt_tokens=900) as (client, _):
        yield client


def test_reasoning_words_and_calls_are_items_whole_or_streamed(pair, client, monkeypatch):
    prefer(monkeypatch, pair[1], f"Hm.</think>I add.{CALL}{CALL}")
    asked = {"model": "org/tiny", "input": "7?", "tools": [{"type": "function", **FUNCTION}], "top_logprobs": 1}
    events = [
        TypeAdapter(ResponseStreamEvent).validate_python(each.to_dict())
        for each in client.responses.create(**asked, stream=True)
    ]
    assert [each.sequence_number for each in events] == list(range(len(events)))
    assert (events[0].type, events[0].response.output, events[-1].type) == (
        "response.created",
        [],
        "response.completed",
    )
    assert [each.item for each in events if each.type == "response.output_item.done"] == events[-1].response.output
    assert "".join(each.delta for each in events if each.type == "response.output_text.delta") == "I add."
    for response in (events[-1].response, Response.model_validate(client.responses.create(**asked).to_dict())):
        reasoning, message, *calls = response.output
        assert (reasoning.content[0].text, response.output_text) == ("Hm.", "I add.")
        assert "".join(each.token for each in message.content[0].logprobs).endswith("I add.")
        assert [(call.name, call.arguments) for call in calls] == [("add", '{"a": 2}')] * 2
        assert calls[0].call_id != calls[1].call_id and response.rlc["interventions"]
        assert 0 < response.usage.output_tokens_details.reasoning_tokens < 6


def test_items_make_the_prompt_that_the_same_chat_makes(pair, client, monkeypatch):
    rows, function = prefer(monkeypatch, pair[1], "7"), {"name": "add", "arguments": '{"a": 2}'}
    items = [
        {"role": "user", "content": [{"type": "input_text", "text": "7?"}]},
        {"type": "reasoning", "id": "rs", "summary": []},
        {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "I add."}]},
        {"type": "function_call", "call_id": "c", **function},
        {"type": "function_call_output", "call_id": "c", "output": "4"},
    ]
    client.responses.create(
        model="org/tiny", instructions="Add.", input=items, tools=[{"type": "function", **FUNCTION}]
    )
    messages = [
        {"role": "system", "content": "Add."},
        {"role": "user", "content": "7?"},
        {"role": "assistant", "content": "I add.", "tool_calls": [{"id": "c", "function": function}]},
        {"role": "tool", "tool_call_id": "c", "content": "4"},
    ]
    client.chat.completions.create(
        model="org/tiny", messages=messages, tools=[{"type": "function", "function": FUNCTION}]
    )
    assert rows[0].job.context == rows[1].job.context


def test_a_response_that_runs_out_is_incomplete(client):
    *_, last = client.responses.create(model="org/tiny", input="7?", max_output_tokens=3, stream=True)
    assert (last.type, last.response.incomplete_details.reason) == ("response.incomplete", "max_output_tokens")
    assert last.response.usage.output_tokens == 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"previous_response_id": "resp_1"}, "previous_response_id"),
        ({"conversation": "conv_1"}, "conversation"),
        ({"background": True}, "background"),
        ({"input": [{"type": "item_reference", "id": "msg_1"}]}, "item_reference"),
        ({"input": [{"role": "user", "content": [{"type": "input_image", "image_url": "x"}]}]}, "input_text"),
        ({"input": []}, "input"),
        ({"text": {"verbosity": "low"}}, "verbosity"),
        ({"text": {"format": {"type": "json_schema", "name": "s"}}}, "needs a schema"),
        ({"tools": [{"type": "function"}]}, "needs a name"),
        ({"tools": [{"type": "web_search"}], "tool_choice": "required"}, "no function is offered"),
        ({"tool_choice": {"type": "web_search"}}, "tool_choice"),
        ({"tool_choice": {"type": "function"}}, "needs a name"),
    ],
)
def test_what_needs_stored_state_or_is_malformed_is_refused_with_its_cause(client, options, cause):
    with pytest.raises(openai.BadRequestError, match=cause):
        client.responses.create(**{"model": "org/tiny", "input": "7?"} | options)
