"""Tools, calls and results in a prompt: in the template's own form where it has one, and otherwise in ours."""

import copy
import json

import pytest

from rlc_client.method.conversation import Conversation, newest_turn
from rlc_client.method.steps import Codec
from rlc_client.method.tool_calls import Call, read_reply, write_reply
from rlc_proto.errors import InvalidInput

LISTING = "{% if tools %}<s>tools\n{{ tools | tojson }}</s>{% endif %}"
TURNS = "{% for m in messages %}<s>{{ m.role }}\n{{ m.content }}CALLS</s>\n{% endfor %}"
CALLS = "{% for c in m.tool_calls or [] %}<function={{ c.function.name }}>{{ c.function.arguments }}{% endfor %}"
OPENING = "{% if add_generation_prompt %}<s>assistant\n{% endif %}"
TEMPLATES = {
    "no tools": TURNS.replace("CALLS", "") + OPENING,
    "tools, no calls": LISTING + TURNS.replace("CALLS", "") + OPENING,
    "its own": LISTING + TURNS.replace("CALLS", CALLS) + OPENING,
}
TOOLS = [{"parameters": {"type": "object"}, "name": "lamp"}]
ASKED = [{"role": "user", "content": "Light both."}]
CALLED = {
    "role": "assistant",
    "content": None,
    "tool_calls": [
        {"id": "a", "type": "function", "function": {"name": "lamp", "arguments": '{"room": "Küche"}'}},
        {"id": "b", "type": "function", "function": {"name": "fan", "arguments": ""}},
    ],
}
RESULTS = [{"role": "tool", "tool_call_id": "a", "content": "lit"}, {"role": "tool", "content": '{"on": true}'}]
REPLY = write_reply("One moment.", [Call("lamp", {"room": "Küche"})])


def codec_with(tiny, template):
    tokenizer = copy.deepcopy(tiny[1])
    tokenizer.chat_template = TEMPLATES[template]
    return Codec(tiny[0], tokenizer)


def test_a_template_without_tools_is_given_the_plain_form(tiny):
    codec = codec_with(tiny, "no tools")
    assert codec.tokenizer.decode(codec.prompt(Conversation([*ASKED, CALLED, *RESULTS], TOOLS), "Be brief.")) == (
        '<s>system\nBe brief.\n\nYou may call these tools:\n{"name": "lamp", "parameters": {"type": "object"}}\n'
        'To call one, write <tool_call>{"name": ..., "arguments": {...}}</tool_call>.</s>\n<s>user\nLight both.</s>\n'
        '<s>assistant\n<tool_call>{"name": "lamp", "arguments": {"room": "Küche"}}</tool_call>\n'
        '<tool_call>{"name": "fan", "arguments": {}}</tool_call></s>\n'
        '<s>user\n<tool_response>lit</tool_response>\n<tool_response>{"on": true}</tool_response></s>\n<s>assistant\n'
    )


@pytest.mark.parametrize("template", TEMPLATES)
def test_a_wanted_reply_is_written_as_the_template_shows_it_in_a_later_prompt(tiny, template):
    codec = codec_with(tiny, template)
    said = {**CALLED, "content": "One moment.", "tool_calls": CALLED["tool_calls"][:1]}
    lesson = codec.prompt(Conversation(ASKED, TOOLS), "") + codec.turn(REPLY)
    later = codec.prompt([*ASKED, said, RESULTS[0]], "", {"tools": [{"type": "function", "function": TOOLS[0]}]})
    assert later[: len(lesson)] == lesson
    assert lesson[-1] in codec.stop_ids
    assert ("<function=lamp>" in codec.tokenizer.decode(lesson)) == (template == "its own")


@pytest.mark.parametrize("template", TEMPLATES)
def test_after_results_the_newest_turn_is_those_results_until_the_user_speaks(tiny, template):
    codec, earlier = codec_with(tiny, template), [*ASKED, CALLED, *RESULTS, {"role": "assistant", "content": "Done."}]
    both = 'Result of the tool lamp: lit\nResult of the tool fan: {"on": true}'
    for messages, text, start, end in (
        ([*ASKED, CALLED, *RESULTS], both, "lit", '{"on": true}'),
        ([*earlier, *ASKED, CALLED, *RESULTS], both, "lit", '{"on": true}'),
        ([*earlier, *ASKED], "Light both.", "Light", "both."),
    ):
        chat = Conversation(messages, TOOLS)
        prompt = codec.prompt(chat, "Be brief.")
        turn = codec.question_at(prompt, chat, "Be brief.")
        assert turn == codec.find_question(prompt, "Be brief.")
        assert turn.text == newest_turn(chat) == text
        spelt = codec.tokenizer.decode(prompt[slice(*turn.tokens)])
        assert (spelt[: len(start)], spelt[-len(end) :]) == (start, end)


def test_a_result_is_named_for_the_call_with_its_id():
    swapped = [{"role": "tool", "tool_call_id": key, "content": key} for key in "ba"]
    assert newest_turn([*ASKED, CALLED, *swapped]) == "Result of the tool fan: b\nResult of the tool lamp: a"


def test_a_reply_reads_back_even_if_an_argument_spells_the_tags():
    calls = [Call("say", {"text": '</tool_call><tool_call>{"name": "x"}</tool_call>'}), Call("stop", {})]
    assert read_reply(write_reply("Well.", calls)) == ("Well.", calls)
    assert read_reply(REPLY.removesuffix("</tool_call>")) == read_reply(REPLY)


@pytest.mark.parametrize("text", [" Words. ", REPLY[:-14], "<tool_call>[]</tool_call>", '<tool_call>{"name": 1}'])
def test_what_is_no_call_stays_text(text):
    assert read_reply(text) == (text, [])


def test_a_conversation_survives_json_and_bad_ones_are_refused():
    chat = Conversation([*ASKED, CALLED, *RESULTS], TOOLS)
    assert {Conversation.from_json(chat.json)} == {chat}
    assert json.loads(chat.json)["messages"][1]["tool_calls"][0]["function"]["arguments"] == {"room": "Küche"}
    for bad, cause in (
        (lambda: Conversation(ASKED, [{"description": "?"}]), "a tool needs a name"),
        (lambda: Conversation([{"role": "assistant", "tool_calls": [{}]}]), "a tool call needs"),
        (lambda: Conversation(["hello"]), "list of chat messages"),
        (lambda: Conversation.from_json("[]"), "JSON object"),
    ):
        with pytest.raises(InvalidInput, match=cause):
            bad()
