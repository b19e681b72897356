"""What a chat API's reply says, in the many forms that providers give it."""

import re
from collections import Counter
from typing import Any, NamedTuple

_FILTERED = ("content_filter", "safety", "recitation", "prohibited_content", "blocklist", "refusal", "sensitive")
_CUT_OFF = ("length", "max_tokens", "model_length")
_PHRASE_WORDS, _LEAST_PHRASES, _LOOP_SHARE = 4, 10, 0.9


class ApiReply(NamedTuple):
    """`finish` is "length" if it was cut off, "filtered", "error", or else as the API has it.

    After an error or a filter, `text` is the provider's words on it. `written` includes tokens of reasoning.
    """

    text: str
    finish: str
    read: int
    written: int


def read_reply(body: Any, prompt: str) -> ApiReply | None:
    """None if it is no chat completion at all."""
    if not isinstance(body, dict) or not (body.get("error") or isinstance(body.get("choices"), list)):
        return None
    choice = _mapping(next(iter(body.get("choices") or ()), None))
    message, finish = _mapping(choice.get("message")), str(choice.get("finish_reason") or "").lower()
    text = _text(message.get("content"))
    unseen = message.get("reasoning_content") or message.get("reasoning") or ""
    error = body.get("error") or choice.get("error") or message.get("error")
    tokens = _tokens(_mapping(body.get("usage")), "" if error else prompt, f"{message.get('content') or ''}{unseen}")
    if error or finish == "error":
        return ApiReply(words_of(error or "it ended its reply with an error"), "error", *tokens)
    if finish in _FILTERED or message.get("refusal") or not message:
        return ApiReply(
            str(message.get("refusal") or f"it gave no reply ({finish or 'no choices'})"), "filtered", *tokens
        )
    return ApiReply(text, "length" if finish in _CUT_OFF else finish, *tokens)


def goes_in_circles(text: str) -> bool:
    """Whether nearly every phrase of its last quarter stands in it three times or more, with any numbers."""
    words = re.sub(r"\d[\d.,]*", "0", text).split()
    phrases = list(zip(*(words[start:] for start in range(_PHRASE_WORDS)), strict=False))
    counts, last = Counter(phrases), phrases[3 * len(phrases) // 4 :]
    return len(last) >= _LEAST_PHRASES and sum(counts[each] >= 3 for each in last) >= _LOOP_SHARE * len(last)


def was_misread(kept: dict[str, Any]) -> bool:
    """Whether a reply in the journal is an error, or the repr of a list of parts, as released versions kept some."""
    return kept["finish"] == "error" or bool(re.match(r"\[\{'\w+': ", kept["text"]))


def words_of(error: Any) -> str:
    """Of an `error` object, or of a body that has one."""
    fields = _mapping(error)
    if fields.get("error"):
        return words_of(fields["error"])
    said = fields.get("message"), _mapping(fields.get("metadata")).get("raw"), fields.get("code")
    return "; ".join(str(each) for each in said if each) or str(error)


def _text(content: Any) -> str:
    """Of a list of parts, those that are the answer."""
    if isinstance(content, list):
        return "".join(map(_text, content))
    if isinstance(content, dict):
        shown = content.get("type", "text") in ("text", "output_text") and not content.get("thought")
        return _text(content.get("text")) if shown else ""
    return content if isinstance(content, str) else ""


def _tokens(usage: dict[str, Any], prompt: str, written: str) -> tuple[int, int]:
    """(read, written). Some count reasoning only in the total or the details. Without a count, it is a guess."""

    def count(holder: Any, *names: str) -> int:
        found = [_mapping(holder).get(name) for name in names]
        return max((int(each) for each in found if isinstance(each, int | float) and 0 < each < 1e12), default=0)

    read = count(usage, "prompt_tokens", "input_tokens") or len(prompt) // 3
    shown = count(usage, "completion_tokens", "output_tokens") or len(written) // 3
    details = usage, usage.get("completion_tokens_details"), usage.get("output_tokens_details")
    reasoning = max(count(each, "reasoning_tokens") for each in details)
    return read, max(shown + reasoning * (reasoning > shown), count(usage, "total_tokens") - read)


def _mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


Reply = ApiReply
"""Its released name."""
