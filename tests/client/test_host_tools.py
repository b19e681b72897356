"""Calls of tools in every style, found in a stream that they don't hold back, and forced by `tool_choice`."""

import json
import random

import jsonschema
import pytest

from rlc_client import Corrector
from rlc_client.host.tools import CallFinder, message_from, message_of
from tests.support.call_templates import STYLES, calling_pair
from tests.support.host import hosted, prefer

TYPES = {"city": {"type": "string"}, "days": {"type": "integer"}, "opts": {"type": "object"}}
TOOLS = [{"type": "function", "function": {"name": "get-sky", "parameters": {"type": "object", "properties": TYPES}}}]
ARGUMENTS = {"city": "007", "days": 2, "opts": {"wet": True}}
JSON = json.dumps(ARGUMENTS)
CALL = f'{{"name": "get-sky", "arguments": {JSON}}}'
XML = "<function=get-sky>\n<parameter=city>\n007\n</parameter>\n<parameter=days>\n2\n</parameter>\n"
XML += '<parameter=opts>\n{"wet": true}\n</parameter>\n</function>'
GLM = "get-sky\n<arg_key>city</arg_key>\n<arg_value>007</arg_value><arg_key>days</arg_key><arg_value>2</arg_value>"
GLM += '<arg_key>opts</arg_key><arg_value>{"wet": true}</arg_value>\n'
WRITTEN = {
    "hermes": f"<tool_call>\n{CALL}\n</tool_call>",
    "xml": f"<tool_call>\n{XML}\n</tool_call>",
    "glm": f"<tool_call>{GLM}</tool_call>",
    "gemma": '<|tool_call>call:get-sky{city:<|"|>007<|"|>,days:2,opts:{wet:true}}<tool_call|>',
    "mistral": f"[TOOL_CALLS]get-sky[ARGS]{JSON}",
}
OTHERS = [
    XML,
    f"<function=get-sky>{JSON}</function>",
    f"<seed:tool_call>{XML}</seed:tool_call>",
    f"[TOOL_CALLS]get-sky[CALL_ID]abcdefghi[ARGS]{JSON}",
    "<|tool_call_start|>[get-sky(city='007', days=2, opts={'wet': true})]<|tool_call_end|>",
]
ASKED = {"model": "org/tiny", "messages": [{"role": "user", "content": "7?"}]}
ROOM = {"max_new_tokens": 400, "max_prompt_tokens": 900}


def calls_in(message):
    return [
        (each["function"]["name"], json.loads(each["function"]["arguments"]))
        for each in message.get("tool_calls") or ()
    ]


@pytest.mark.parametrize("call", [*WRITTEN.values(), *OTHERS])
def test_calls_are_found_however_the_text_is_cut(call):
    text, rng = f"I look <b>it</b> up.\n{call}\n{call}", random.Random(0)
    for count in (0, 3, 20, len(text)):
        finder, cuts = CallFinder(TOOLS), sorted(rng.sample(range(len(text)), count))
        parts = zip([0, *cuts], [*cuts, None], strict=True)
        message = message_from(piece for a, b in parts for piece in finder.push(text[a:b], b is None))
        assert (message["content"], calls_in(message)) == ("I look <b>it</b> up.", [("get-sky", ARGUMENTS)] * 2)


@pytest.mark.parametrize("call", [*WRITTEN.values(), *OTHERS, CALL, f"[TOOL_CALLS][{CALL}]"])
def test_a_call_that_is_cut_short_is_never_given_with_fewer_arguments(call):
    for length in range(len(call)):
        message = message_of(call[:length], TOOLS)
        assert message["content"] == call[:length] or calls_in(message) == [("get-sky", ARGUMENTS)]


def test_marks_inside_arguments_are_text():
    city = 'a</tool_call> "b", c:{d}'
    for text in (
        f"<tool_call>{json.dumps({'name': 'get-sky', 'arguments': {'city': city}})}</tool_call>",
        f"<tool_call><function=get-sky><parameter=city>{city}</parameter></function></tool_call>",
        f'<|tool_call>call:get-sky{{city:<|"|>{city}<|"|>}}<tool_call|>',
    ):
        assert calls_in(message_of(text, TOOLS)) == [("get-sky", {"city": city})]


@pytest.mark.parametrize(
    "text", ["Plain words.", '{"name": "Ada", "age": 3', "[1, 2", "Use a <tool_call> tag here", "<function=other>x"]
)
def test_what_can_no_longer_become_a_call_is_given_at_once(text):
    assert "".join(CallFinder(TOOLS).push(text)) == text


def both_ways(client, **options):
    with client.chat.completions.stream(**ASKED, **options) as stream:
        streamed = stream.until_done().current_completion_snapshot
    return [each.choices[0] for each in (client.chat.completions.create(**ASKED, **options), streamed)]


@pytest.mark.parametrize("style", [*WRITTEN, "plain"])
def test_a_host_streams_the_words_and_gives_the_calls_of_special_tokens(style, monkeypatch):
    model, tokenizer = calling_pair(style)
    call = WRITTEN.get(style, WRITTEN["hermes"])
    prefer(monkeypatch, tokenizer, f"I look it up.\n{call}{call}")
    with hosted(Corrector(model, tokenizer, None), **ROOM | {"max_new_tokens": 600}) as (client, _):
        for choice in both_ways(client, tools=[*TOOLS, {"type": "web_search"}]):
            assert (choice.message.content, choice.finish_reason) == ("I look it up.", "tool_calls")
            assert calls_in(choice.message.model_dump()) == [("get-sky", ARGUMENTS)] * 2
        chunks = client.chat.completions.create(**ASKED, tools=TOOLS, stream=True, parallel_tool_calls=False)
        deltas = [chunk.choices[0].delta for chunk in chunks]
        assert sum(bool(each.content) for each in deltas) > 5 and sum(bool(each.tool_calls) for each in deltas) == 1


SMALL = {"type": "object", "properties": {"a": {"enum": ['}"{\\', "y"]}}, "required": ["a"]}
CHOICES = [{"type": "function", "function": {"name": name, "parameters": SMALL}} for name in ("f", "fg")]


@pytest.mark.parametrize(("style", "thinks"), [*((style, False) for style in STYLES), ("hermes", True)])
def test_tool_choice_forces_a_valid_call_from_a_model_that_would_make_none(style, thinks, monkeypatch):
    model, tokenizer = calling_pair(style, thinks)
    prefer(monkeypatch, tokenizer, "Hm.</think>" * thinks + "No.")
    named = {"type": "function", "function": {"name": "fg"}}
    allowed = {"type": "allowed_tools", "allowed_tools": {"mode": "required", "tools": CHOICES[:1]}}
    with hosted(Corrector(model, tokenizer, None), **ROOM) as (client, _):
        for choose, names in ((named, {"fg"}), (allowed, {"f"}), ("required", {"f", "fg"})):
            for choice in both_ways(client, tools=CHOICES, tool_choice=choose, parallel_tool_calls=False):
                ((name, arguments),) = calls_in(choice.message.model_dump())
                jsonschema.validate(arguments, SMALL)
                assert name in names and not choice.message.content and choice.finish_reason == "tool_calls"
                assert getattr(choice.message, "reasoning", "") == "Hm." * thinks


@pytest.mark.parametrize("style", ["plain", "hermes", "llama"])
def test_a_strict_tool_leaves_words_free_and_makes_a_call_valid(style, monkeypatch):
    model, tokenizer = calling_pair(style)
    tools = [{"type": "function", "function": {**CHOICES[0]["function"], "strict": True}}]
    opening = {"plain": "Yes.\n<tool_call>", "hermes": "Yes.\n<tool_call>\n", "llama": ""}[style]
    with hosted(Corrector(model, tokenizer, None), **ROOM) as (client, _):
        prefer(monkeypatch, tokenizer, "Only {words}.\n")
        assert {choice.message.content for choice in both_ways(client, tools=tools)} == {"Only {words}.\n"}
        prefer(monkeypatch, tokenizer, opening + '{"name": "other", "arguments": 5}')
        for choice in both_ways(client, tools=tools, parallel_tool_calls=False):
            ((name, arguments),) = calls_in(choice.message.model_dump())
            jsonschema.validate(arguments, SMALL)
            assert (name, choice.message.content or "") == ("f", opening[:4])


def test_required_allows_several_calls(monkeypatch):
    model, tokenizer = calling_pair("hermes")
    call = '<tool_call>\n{"name": "f", "arguments": {"a": "y"}}\n</tool_call>'
    prefer(monkeypatch, tokenizer, f"{call}\n{call}")
    with hosted(Corrector(model, tokenizer, None), **ROOM) as (client, _):
        for choice in both_ways(client, tools=CHOICES, tool_choice="required"):
            assert calls_in(choice.message.model_dump()) == [("f", {"a": "y"})] * 2


@pytest.mark.parametrize(
    ("body", "content", "calls"),
    [(f"get-sky {JSON}", "Yes.", 1), ("get-sky {bad", "Yes.@@get-sky {bad##", 0), ("other {}", "Yes.@@other {}##", 0)],
)
def test_a_tokenizers_own_parser_is_used_and_loses_no_text(body, content, calls, monkeypatch):
    model, tokenizer = calling_pair("hermes")
    call = {"open_pattern": r"@@(?P<name>[\w-]+) ", "close": "##", "repeats": True, "content": "json"}
    call["transform"] = {"type": "function", "function": {"name": "{name}", "arguments": "{content}"}}
    fields = {"reasoning_content": {"open": "((", "close": "))"}, "tool_calls": call, "content": {"close": "</s>"}}
    tokenizer.response_template = {
        "defaults": {"role": "assistant"},
        "start_anchor": "<s>assistant\n",
        "fields": fields,
    }
    prefer(monkeypatch, tokenizer, f"((Hm.))\nYes.@@{body}##")
    with hosted(Corrector(model, tokenizer, None), **ROOM) as (client, _):
        for choice in both_ways(client, tools=TOOLS):
            assert (choice.message.reasoning, choice.message.content) == ("Hm.", content)
            assert calls_in(choice.message.model_dump()) == [("get-sky", ARGUMENTS)] * calls


@pytest.mark.parametrize("choice", ["auto", "required"])
def test_a_continued_message_repeats_no_words_and_a_call_that_it_began_comes_whole(choice, monkeypatch):
    model, tokenizer = calling_pair("plain")
    options = {"tools": CHOICES, "parallel_tool_calls": False, "extra_body": {"continue_final_message": True}}

    def continued(begun, rest, choice):
        prefer(monkeypatch, tokenizer, rest)
        messages = [*ASKED["messages"], {"role": "assistant", "content": begun}]
        reply = client.chat.completions.create(model="org/tiny", messages=messages, tool_choice=choice, **options)
        return reply.choices[0].message

    with hosted(Corrector(model, tokenizer, None), **ROOM) as (client, _):
        assert continued("A t", "ree", "auto").content == "ree"
        message = continued('<tool_call>{"name": "f", "arguments": {"a":', ' "y"}}</tool_call>', choice)
        assert (message.content, calls_in(message.model_dump())) == (None, [("f", {"a": "y"})])
