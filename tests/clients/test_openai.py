"""OpenAI's own client. Nothing here depends on what a small model happens to say, beyond the bank's fix."""

import json
from typing import Literal

import openai
import pytest
from pydantic import BaseModel


class Weather(BaseModel):
    city: Literal["Paris", "Oslo"]
    rain: bool


ASKED = [{"role": "user", "content": "Will it rain in Oslo?"}]
FUNCTION = {"name": "weather", "description": "Looks up the weather.", "parameters": Weather.model_json_schema()}


@pytest.fixture
def client(server):
    with openai.OpenAI(base_url=server.url, api_key=server.key) as client:
        yield client


def test_chat_and_responses_give_the_banks_answer_whole_and_streamed(server, client):
    messages = [{"role": "user", "content": server.question}]
    assert (
        client.chat.completions.create(model=server.model, messages=messages).choices[0].message.content == server.fixed
    )
    assert client.responses.create(model=server.model, input=server.question).output_text == server.fixed
    with client.chat.completions.stream(model=server.model, messages=messages) as stream:
        assert stream.get_final_completion().choices[0].message.content == server.fixed
    with client.responses.stream(model=server.model, input=server.question) as stream:
        assert "".join(each.delta for each in stream if each.type == "response.output_text.delta") == server.fixed


def test_parse_gives_an_object(server, client):
    chat = client.chat.completions.parse(model=server.model, messages=ASKED, response_format=Weather)
    assert isinstance(chat.choices[0].message.parsed, Weather)
    response = client.responses.parse(model=server.model, input=ASKED, text_format=Weather)
    assert isinstance(response.output_parsed, Weather)


def test_a_chat_calls_a_tool_and_reads_its_result(server, client):
    options = {"model": server.model, "tools": [{"type": "function", "function": FUNCTION}]}
    named = {"type": "function", "function": {"name": "weather"}}
    message = client.chat.completions.create(messages=ASKED, tool_choice=named, **options).choices[0].message
    (call,) = message.tool_calls
    assert call.function.name == "weather" and Weather.model_validate_json(call.function.arguments)
    result = {"role": "tool", "tool_call_id": call.id, "content": json.dumps({"rain": True})}
    later = client.chat.completions.create(messages=[*ASKED, message, result], max_tokens=4, **options)
    assert later.usage.completion_tokens > 0


def test_a_response_calls_a_tool_and_reads_its_result(server, client):
    options = {"model": server.model, "tools": [{"type": "function", **FUNCTION}]}
    with client.responses.stream(input=ASKED, tool_choice={"type": "function", "name": "weather"}, **options) as stream:
        (call,) = stream.get_final_response().output
    assert call.name == "weather" and Weather.model_validate_json(call.arguments)
    result = {"type": "function_call_output", "call_id": call.call_id, "output": "rain"}
    assert client.responses.create(input=[*ASKED, call, result], max_output_tokens=4, **options).usage.output_tokens > 0


def test_a_chat_that_is_only_offered_tools_streams(server, client):
    """As Open WebUI sends every chat."""
    messages, tools = [{"role": "user", "content": "Tell a story."}], [{"type": "function", "function": FUNCTION}]
    chunks = client.chat.completions.create(
        model=server.model, messages=messages, tools=tools, stream=True, max_tokens=8
    )
    assert sum(bool(chunk.choices and chunk.choices[0].delta.content) for chunk in chunks) > 1
