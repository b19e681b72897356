"""Constrained decoding with llguidance: grammars for JSON Schemas and literal text, and the tokens that they allow."""

import json
import threading
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, reduce
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from rlc_client.method.steps import Codec
from rlc_proto.errors import InvalidInput, MissingExtra, first_line

if TYPE_CHECKING:
    from llguidance import LLTokenizer

Schema = Mapping[str, Any]

ANY_TEXT = "/(?s:.*)/"
_SPACE = r" |\n[ \t]{0,32}"
"""What may stand between the parts of JSON. Without a bound, a model can write spaces until its budget ends."""
_MOST_UNORDERED_KEYS = 64
_DEFINITIONS = "$defs", "definitions"
_PLAIN_OBJECT = {"type", "properties", "required", "additionalProperties", "title", "description", "default"}
_PLAIN_OBJECT |= {"examples", "$schema", "$comment", *_DEFINITIONS}

_vocabularies: "WeakKeyDictionary[Any, dict[tuple[int, ...], LLTokenizer]]" = WeakKeyDictionary()
_making_vocabulary = threading.Lock()


def vocabulary_of(codec: Codec) -> "LLTokenizer":
    """The bytes of every token. It takes about a second to make, once for each tokenizer."""
    tokenizer, stops = codec.tokenizer, tuple(dict.fromkeys(codec.stop_ids))
    with _making_vocabulary:
        made = _vocabularies.setdefault(tokenizer, {})
        if stops not in made:
            try:
                if hasattr(tokenizer, "grammar_vocabulary"):
                    made[stops] = tokenizer.grammar_vocabulary([*stops] or None)
                else:
                    from llguidance.hf import from_tokenizer

                    made[stops] = from_tokenizer(tokenizer, len(tokenizer), [*stops] or None)
            except ImportError as error:
                raise MissingExtra("constrained decoding", "model", error.name) from None
            except ValueError as error:
                raise InvalidInput(f"llguidance can't read this model's tokenizer: {first_line(error)}") from None
        return made[stops]


class Constraint:
    """Holds one answer to a grammar. If `error` is set, the grammar gave up, and the answer was ended unfinished."""

    def __init__(self, codec: Codec, grammar: str, prefill: Sequence[int] = ()) -> None:
        vocabulary = vocabulary_of(codec)
        from llguidance import LLMatcher, LLParserLimits

        self._codec, self._consumed = codec, 0  # the codec keeps alive the tokenizer that the matcher calls
        self._matcher = LLMatcher(vocabulary, grammar, log_level=0, limits=LLParserLimits(verbose_errors=False))
        self._matcher.compute_bitmask()
        if self._matcher.is_error():
            raise InvalidInput(f"can't follow this schema: {self._cause()}")
        if prefill and not self._matcher.consume_tokens(list(prefill)):
            raise InvalidInput("the message to continue does not begin in the format that was asked for")

    def forbidden(self, written: Sequence[int], size: int | None = None) -> NDArray[np.bool_]:
        """[size]: the tokens that may not follow `written`, which only ever grows from call to call."""
        if new := list(written[self._consumed :]):
            self._matcher.consume_tokens(new)
        self._consumed = len(written)
        allowed = np.frombuffer(self._matcher.compute_logit_bias(), np.uint8)[:size]
        forbidden = np.ones(
            size or len(allowed), np.bool_
        )  # a model may have more logits than its tokenizer has tokens
        forbidden[: len(allowed)] = allowed == 0
        return forbidden

    @property
    def error(self) -> InvalidInput | None:
        return InvalidInput(f"can't follow this schema further: {self._cause()}") if self._matcher.is_error() else None

    def _cause(self) -> str:
        return self._matcher.get_error().partition("\n")[0].rpartition("failed to compile JSON schema: ")[2][:300]


class Grammar:
    """Collects rules in llguidance's Lark syntax. Each method returns an expression for use in other rules."""

    def __init__(self, codec: Codec) -> None:
        self._codec, self._vocabulary = codec, vocabulary_of(codec)
        self._rules = [f"SPACE: /{_SPACE}/"]

    def starting_with(self, expression: str) -> str:
        """The whole grammar."""
        return "\n".join([f"start: {expression}", *self._rules])

    def literal(self, text: str) -> str:
        """Exactly this text. Special tokens in it must be written as those tokens."""
        parts, rest = [], text
        for token in filter(self._vocabulary.is_special_token, self._codec.encode(text)):
            before, found, after = rest.partition(self._vocabulary.decode_bytes([token]).decode(errors="replace"))
            if found:
                parts += [_quoted(before), f"<[{token}]>"]
                rest = after
        return " ".join(part for part in [*parts, _quoted(rest)] if part != '""') or '""'

    def until(self, mark: str) -> str:
        """Any text, up to and including the first `mark`."""
        if (literal := self.literal(mark)).startswith("<["):
            return f"{ANY_TEXT} {literal}"
        return self._rule(f"{ANY_TEXT} {_quoted(mark)}", "[lazy]")

    def text_not_starting(self, beginning: str) -> str:
        self._rules.append(f"{(name := f'TEXT{len(self._rules)}')}: {ANY_TEXT} & ~({_quoted(beginning)} {ANY_TEXT})")
        return name

    def json(self, schema: Schema, strict: bool = True) -> str:
        """A value that is valid for `schema`. Unless `strict`, keywords that can't be enforced are passed over."""
        try:
            nodes = list(_nodes(schema))
            references = [node["$ref"] for node in nodes if isinstance(node.get("$ref"), str)]
            separable = all(each.startswith(("#/$defs/", "#/definitions/")) for each in references)
            merges = any("allOf" in node or ("$ref" in node and "properties" in node) for node in nodes)
            root = dict(schema) if merges else _closed(schema)
            options = {"lenient": not strict, "coerce_one_of": not strict}
            shared = {"x-guidance": options | _spelling()}
            if not separable:
                return self._rule(f"%json {json.dumps(root | shared, allow_nan=False)}")
            return self._value(root, shared | {key: root[key] for key in _DEFINITIONS if key in root})
        except (TypeError, ValueError, RecursionError) as error:
            raise InvalidInput(f"a schema must be a JSON object: {first_line(error)}") from None

    def _value(self, schema: Any, shared: dict[str, Any]) -> str:
        if isinstance(schema, dict) and _has_optional_keys(schema):
            return self._unordered(schema, shared)
        whole = schema if isinstance(schema, dict) else {"allOf": [schema]}
        return self._rule(f"%json {json.dumps(whole | shared, allow_nan=False)}")

    def _unordered(self, schema: dict[str, Any], shared: dict[str, Any]) -> str:
        """An object whose keys come in any order, each once.

        llguidance alone keeps the schema's order, so a model that wrote a later key first would lose the earlier
        ones. A bit of the rules' parameter stands for each key that has been written.
        """
        keys = list(schema["properties"])
        values = [self._value(each, shared) for each in schema["properties"].values()]
        member, rest = f"member{len(self._rules)}", f"rest{len(self._rules)}"
        choices = [
            f"{_quoted(json.dumps(key, ensure_ascii=False) + ':')} SPACE? {value} {rest}::set_bit({bit}) "
            f"%if bit_clear({bit})"
            for bit, (key, value) in enumerate(zip(keys, values, strict=True))
        ]
        needed = [f"bit_set({keys.index(key)})" for key in schema.get("required", ())]
        complete = reduce(lambda left, right: f"and({left}, {right})", needed, "true")
        self._rules += [
            f"{member}::_: {' | '.join(choices)}",
            f'{rest}::_: "," SPACE? {member}::_ %if not(is_ones([0:{len(keys)}])) | SPACE "}}" %if {complete}'
            f' | "}}" %if {complete}',
        ]
        return self._rule(f'"{{" SPACE? ({member}::0x0' + ("" if needed else ' | "}"') + ")")

    def _rule(self, body: str, attributes: str = "") -> str:
        self._rules.append(f"{(name := f'rule{len(self._rules)}')}{attributes}: {body}")
        return name


@cache
def _spelling() -> dict[str, Any]:
    """llguidance's options for spaces and escapes.

    The older release that vLLM needs has no option for escaped letters, and lets a `whitespace_pattern` repeat without
    end. There, spaces may stand only after commas and colons.
    """
    from llguidance import LLMatcher

    options = {"whitespace_pattern": _SPACE, "json_allow_general_unicode_escapes": True}
    if not LLMatcher.validate_grammar(f"start: %json {json.dumps({'x-guidance': options})}"):
        return options
    return {"whitespace_flexible": False, "item_separator": f",({_SPACE})?", "key_separator": ": ?"}


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _nodes(value: Any) -> Iterator[Mapping[str, Any]]:
    if isinstance(value, Mapping):
        yield value
    for part in value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else ():
        yield from _nodes(part)


def _lists_all_keys(schema: Mapping[str, Any]) -> bool:
    """Whether it is an object that is described by its `properties` and nothing else."""
    listed, required = schema.get("properties"), schema.get("required", [])
    plain = schema.get("type") == "object" and schema.keys() <= _PLAIN_OBJECT
    return plain and isinstance(listed, dict) and isinstance(required, list) and set(required) <= listed.keys()


def _has_optional_keys(schema: Mapping[str, Any]) -> bool:
    if not _lists_all_keys(schema) or schema.get("additionalProperties") is not False:
        return False
    listed = schema["properties"]
    return len(set(schema.get("required", ()))) < len(listed) <= _MOST_UNORDERED_KEYS and False not in listed.values()


def _closed(schema: Any) -> Any:
    """The schema, where objects that list their keys get no others unless they say so: small models invent keys."""
    if not isinstance(schema, Mapping):
        return schema
    closed = dict(schema)
    if "properties" in schema and not _lists_all_keys(schema):
        return closed
    if _lists_all_keys(schema):
        closed.setdefault("additionalProperties", False)
    for key in ("properties", *_DEFINITIONS):
        if isinstance(schema.get(key), Mapping):
            closed[key] = {name: _closed(each) for name, each in schema[key].items()}
    if isinstance(schema.get("anyOf"), list) and "required" not in schema:
        closed["anyOf"] = [_closed(each) for each in schema["anyOf"]]
    return closed | ({"items": _closed(schema["items"])} if "items" in schema else {})
