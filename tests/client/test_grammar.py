"""Constrained decoding in the SDK: whatever a random model wants to write, the reply has the format."""

import json

import jsonschema
import pytest

from rlc_client import Conversation, Corrector, InvalidInput, LocalBank, Sampling
from rlc_client.host.tools import message_of
from rlc_client.method.reply_format import ReplyFormat
from rlc_client.method.steps import Codec
from tests.support.call_templates import STYLES, calling_pair
from tests.support.host import prefer
from tests.support.models import QUESTIONS, tiny_bank

WORD = {"type": "string", "maxLength": 3}
SLOTS = {"type": "object", "properties": {"a": WORD, 'b "é"': {"enum": [1, None]}, "c": {"type": "boolean"}}}
TREE = {"type": "object", "properties": {"n": {"$ref": "#/$defs/n"}, "s": SLOTS}, "required": ["s"]}
TREE["$defs"] = {"n": {"type": "array", "items": {"type": "integer", "minimum": 0, "maximum": 9}, "maxItems": 2}}
NESTING = {"type": "object", "properties": {"in": {"anyOf": [{"type": "null"}, {"$ref": "#"}]}}, "required": ["in"]}
MERGED = {"allOf": [{"type": "object", "properties": {"a": WORD}, "additionalProperties": False}, {"required": ["a"]}]}
TOOLS = [{"name": name, "description": "A tool.", "parameters": SLOTS} for name in ("add", "add_more")]


@pytest.mark.parametrize("schema", [SLOTS, TREE, NESTING, MERGED, WORD, {"enum": ["x", 7]}])
def test_every_reply_that_ends_is_valid(tiny, schema):
    corrector = Corrector(*tiny, LocalBank(tiny_bank(scale=20)))
    answers = corrector.solve(QUESTIONS, 120, schema=schema, sampling=Sampling(2, seed=0))
    ended = [answer for answer in answers if not answer.cut_off]
    assert ended
    for answer in ended:
        jsonschema.validate(json.loads(answer.text), schema)
    assert (
        "".join(corrector.stream(QUESTIONS[0], 12, schema=schema))
        == corrector.solve(QUESTIONS[:1], 12, schema=schema)[0].text
    )


@pytest.mark.parametrize(
    ("schema", "text", "allowed"),
    [
        (SLOTS, '{"c": true, "a": "x", "b \\"é\\"": null}', True),
        (SLOTS, '{\n  "c":true,\n  "a": "x"\n}', True),
        (SLOTS, "{}", True),
        ({"type": "string"}, '"\\u00e9"', True),
        (TREE, '{"s": {"c": false, "a": ""}, "n": [1, 2]}', True),
        (TREE, '{"n": []}', False),
        (SLOTS, '{"a": "x", "a": "y"}', False),
        (SLOTS, '{"a": "x",}', False),
        (SLOTS, '{"d": 1}', False),
        (SLOTS | {"additionalProperties": True}, '{"d": 1}', True),
        (SLOTS, "{" + " " * 50 + "}", False),
    ],
)
def test_optional_keys_come_in_any_order_and_a_valid_reply_is_left_as_it_is(tiny, monkeypatch, schema, text, allowed):
    prefer(monkeypatch, tiny[1], text)
    assert (Corrector(*tiny, None).solve(["7?"], 70, schema=schema)[0].text == text) == allowed


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"schema": {"type": "array", "uniqueItems": True}}, "uniqueItems"),
        ({"schema": {"$ref": "#/$defs/none"}}, "does not exist"),
        ({"schema": {"$ref": "other.json"}}, "can't follow this schema"),
        ({"schema": {"type": "integer", "minimum": 2, "maximum": 1}}, "nsatisfiable"),
        ({"schema": {"type": "object", "properties": {"a": 5}}}, "can't follow this schema"),
        ({"schema": {"type": "object", "properties": {}, "required": [[]]}}, "schema"),
        ({"schema": {"const": {1, 2}}}, "must be a JSON object"),
        ({"schema": "{}"}, "as a dict"),
        ({"tool_choice": "required"}, "no function is offered"),
        ({"tool_choice": "add"}, "not among the tools"),
    ],
)
def test_a_format_that_cannot_be_kept_is_refused_with_its_cause(tiny, options, cause):
    with pytest.raises(InvalidInput, match=cause):
        Corrector(*tiny, None).solve(["7?"], 4, **options)


@pytest.mark.parametrize("style", STYLES)
def test_a_forced_call_is_in_the_models_own_frame_and_is_read_back(style):
    corrector, asked = Corrector(*calling_pair(style), None), [Conversation(each, TOOLS) for each in QUESTIONS]
    answers = corrector.solve(asked, 200, tool_choice="add_more", sampling=Sampling(2, seed=1))
    ended = [answer for answer in answers if not answer.cut_off]
    assert ended
    for answer in ended:
        (call,) = message_of(answer.content, TOOLS)["tool_calls"]
        assert call["function"]["name"] == "add_more"
        jsonschema.validate(json.loads(call["function"]["arguments"]), SLOTS)


@pytest.mark.parametrize("style", ["plain", "hermes", "llama", "mistral", "harmony"])
@pytest.mark.parametrize("must_call", [True, False])
def test_a_call_that_a_bank_was_fitted_to_is_never_ruled_out(style, must_call):
    codec, tools = Codec(*calling_pair(style)), [tool | {"strict": True} for tool in TOOLS]
    call = '<tool_call>{"name": "add", "arguments": {"c": true, "a": "x"}}</tool_call>'
    tokens = codec.turn(call if style in ("llama", "harmony") else f"{call}\n{call}")
    constraint = ReplyFormat(must_call=must_call).constraint(codec, codec.prompt("7?", ""), tools)
    assert not any(constraint.forbidden(tokens[:at], len(codec.tokenizer))[token] for at, token in enumerate(tokens))


def test_a_thinking_model_reasons_freely_before_its_json(monkeypatch):
    model, tokenizer = calling_pair("hermes", thinks=True)
    prefer(monkeypatch, tokenizer, "Not JSON.\n</think>\n\nStill not JSON.")
    (answer,) = Corrector(model, tokenizer, None).solve(["7?"], 60, schema={"type": "boolean"})
    assert (answer.reasoning, type(json.loads(answer.content))) == ("Not JSON.", bool)
