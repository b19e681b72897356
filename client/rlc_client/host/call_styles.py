"""The styles in which open models write calls of tools: what opens and closes a call, and how to read its body.

A reader gets the body and each offered tool's parameters, and raises ValueError if that is no call.
"""

import ast
import json
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from rlc_client.method.tool_calls import CALL_CLOSING, CALL_OPENING, Call

Parameters = Mapping[str, Mapping[str, Any]]
"""For each tool's name, the schemas of its parameters by name."""

_WORDS = {"true": True, "false": False, "null": None, "none": None}
_FUNCTION = re.compile(r"\s*<function=([^>\n]+)>(.*?)</function>\s*(?=<function=|\Z)", re.DOTALL)
_PARAMETER = re.compile(r"\s*<parameter=([^>\n]+)>\n?(.*?)\n?</parameter>\s*(?=<parameter=|\Z)", re.DOTALL)
_KEY_AND_VALUE = re.compile(r"\s*<arg_key>(.*?)</arg_key>\s*<arg_value>(.*?)</arg_value>\s*", re.DOTALL)
_GEMMA_PART = re.compile(
    r'(<\|"\|>|<escape>)(.*?)\1|"(?:[^"\\]|\\.)*"|(?<=[{,])\s*([^\s"<{}\[\]:,]+)\s*(?=:)', re.DOTALL
)


class Style(NamedTuple):
    """A body must begin with one of `beginnings`, spaces aside, in which NAME stands for any offered tool.

    With no `opening`, the call is the whole reply. With no `closing`, it runs to the reply's end.
    """

    opening: str
    closing: str
    beginnings: tuple[str, ...]
    read: Callable[[str, Parameters], list[Call]]


def _json(body: str, _tools: Parameters) -> list[Call]:
    """{"name": ..., "arguments": {...}}, or a list of those."""
    found = json.loads(body)
    items = found if isinstance(found, list) else [found]
    if not all(isinstance(item, dict) for item in items):
        raise ValueError("a call is an object")
    return [Call(item.get("name"), item.get("arguments", item.get("parameters", {}))) for item in items]


def _python(body: str, _tools: Parameters) -> list[Call]:
    """[f(a=1), g()], as Llama 4 and LFM2 write it. Nothing is evaluated but literals."""

    class Words(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.AST:
            return ast.Constant(_WORDS[node.id]) if node.id in _WORDS else node

    def call(node: ast.expr) -> Call:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):  # a name with a hyphen
            name, arguments = call(node.right)
            return Call(f"{ast.unparse(node.left).replace(' ', '')}-{name}", arguments)
        if not isinstance(node, ast.Call) or len(node.args) > (not node.keywords):
            raise ValueError("a call has named arguments, or one object")
        named = {each.arg: ast.literal_eval(each.value) for each in node.keywords}
        return Call(ast.unparse(node.func).replace(" ", ""), ast.literal_eval(node.args[0]) if node.args else named)

    try:
        found = Words().visit(ast.parse(body.strip(), mode="eval").body)
        return [call(node) for node in (found.elts if isinstance(found, ast.List) else [found])]
    except (SyntaxError, TypeError, MemoryError) as error:
        raise ValueError(error) from None


def _whole_reply(body: str, tools: Parameters) -> list[Call]:
    return (_json if re.match(r"[\s\[]*\{", body) else _python)(body, tools)


def _tagged(body: str, tools: Parameters) -> list[Call]:
    """JSON (Hermes, Qwen), <function=f><parameter=a> (Qwen3-Coder and 3.5), or f<arg_key>a</arg_key> (GLM)."""
    body = body.strip()
    if body.startswith(("{", "[")):
        return _json(body, tools)
    if body.startswith("<function="):
        return [_with_tags(name, rest, _PARAMETER, tools) for name, rest in _all(_FUNCTION, body)]
    name = re.split(r"[\s<{]", body, maxsplit=1)[0]
    return [_with_tags(name, body[len(name) :], _KEY_AND_VALUE, tools)]


def _function(body: str, tools: Parameters) -> list[Call]:
    name, _, rest = body.partition(">")
    return [_with_tags(name, rest, _PARAMETER, tools)]


def _with_tags(name: str, rest: str, argument: re.Pattern[str], tools: Parameters) -> Call:
    if rest.lstrip().startswith("{"):
        return Call(name, json.loads(rest))
    schemas = tools.get(name, {})
    return Call(name, {key: _typed(text, schemas.get(key)) for key, text in _all(argument, rest.strip())})


def _all(pattern: re.Pattern[str], text: str) -> list[tuple[str, str]]:
    """The two groups of matches that make up the whole text."""
    found, at = [], 0
    while at < len(text):
        if not (match := pattern.match(text, at)):
            raise ValueError("a tag is not closed")
        found.append((match[1], match[2]))
        at = match.end()
    return found


def _typed(text: str, schema: Any) -> Any:
    """Tags don't show types, so "007" stays text if the tool takes text there, and is read as JSON otherwise."""
    types = _types(schema)
    if "string" in types and not ("null" in types and text in ("null", "None")):
        return text
    try:
        return _WORDS[text.strip().lower()] if text.strip().lower() in _WORDS else json.loads(text)
    except ValueError:
        return text


def _types(schema: Any) -> list[Any]:
    if not isinstance(schema, Mapping):
        return []
    own, choices = schema.get("type"), schema.get("anyOf") or schema.get("oneOf")
    others = [kind for each in choices for kind in _types(each)] if isinstance(choices, list) else []
    return [*(own if isinstance(own, list) else [own]), *others]


def _gemma(body: str, _tools: Parameters) -> list[Call]:
    """call:f{a:<|"|>text<|"|>,b:2}: JSON with bare keys, and a token for a quotation mark."""

    def as_json(part: re.Match[str]) -> str:
        return json.dumps(part[2]) if part[1] else json.dumps(part[3]) if part[3] else part[0]

    name, brace, rest = body.strip().removeprefix("call:").partition("{")
    return [Call(name, json.loads(_GEMMA_PART.sub(as_json, brace + rest)))]


def _mistral(body: str, tools: Parameters) -> list[Call]:
    """A JSON list, or in newer models f[ARGS]{...}, each after a mark of its own."""
    if body.lstrip().startswith("["):
        return _json(body, tools)
    calls, decoder = [], json.JSONDecoder()
    while body := body.strip().removeprefix("[TOOL_CALLS]"):
        arguments, end = decoder.raw_decode(body, body.index("{"))
        calls.append(Call(re.split(r"[\[{]", body, maxsplit=1)[0].strip(), arguments))
        body = body[end:]
    return calls


def _addressed(body: str, _tools: Parameters) -> list[Call]:
    """gpt-oss sends a message to the function."""
    header, _, message = body.partition("<|message|>")
    return [Call(re.split(r"[\s<]", header, maxsplit=1)[0], json.loads(message))]


_JSON_CALL = '{"name":"NAME"', '{"type":"function"', '{"arguments":', '{"parameters":'
_TAGGED = "{", "[", "<function=", "NAME"
_CHANNELS = "<|channel|>commentary ", "<|channel|>analysis ", ""

WHOLE_REPLY = Style("", "", (*_JSON_CALL, *(f"[{each}" for each in _JSON_CALL), "[NAME("), _whole_reply)
STYLES = (
    Style(CALL_OPENING, CALL_CLOSING, _TAGGED, _tagged),
    Style("<seed:tool_call>", "</seed:tool_call>", _TAGGED, _tagged),
    Style("<function=", "</function>", ("NAME>",), _function),
    Style("<|tool_call>", "<tool_call|>", ("call:NAME",), _gemma),
    Style("<start_function_call>", "<end_function_call>", ("call:NAME",), _gemma),
    Style("<|tool_call_start|>", "<|tool_call_end|>", ("[", "NAME("), _whole_reply),
    Style("<|tool_call|>", "", ("[", "{"), _json),
    Style("[TOOL_CALLS]", "", ("[", "NAME"), _mistral),
    *(Style(f"{channel}to=functions.", "", ("NAME",), _addressed) for channel in _CHANNELS),
)
