"""Text as the method sees it: a prompt, then steps that end at a blank line."""

import copy
import inspect
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import groupby
from typing import Any

from jinja2 import TemplateError

from rlc_client.method import tool_calls
from rlc_client.method.conversation import Message as Message
from rlc_client.method.conversation import Question as Question
from rlc_client.method.conversation import as_messages as as_messages
from rlc_client.method.conversation import as_tool, newest_messages, tools_of
from rlc_client.method.conversation import newest_turn as newest_turn
from rlc_client.method.reasoning import HARMONY, form_of, split_reasoning
from rlc_client.method.turns import MARK, TRIAL_CALL, TRIAL_TOOL, Turn, Turns
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest

SYSTEM_PROMPT = "Solve the problem step by step, with a blank line between steps. End with the answer in \\boxed{}."
MAX_STEP_TOKENS = 512
MAX_NEW_TOKENS = 4096
TODAY = "2026-01-01"
"""For a template that writes the date, or keys and cached answers would change at midnight."""

_CLOCK = re.compile(r"""strftime_now\(\s*(["'])(.*?)\1\s*\)""")
"""Its calls are replaced in a template's text, since transformers passes no function in."""
_NOT_VARIABLES = "messages", "chat_template", "raise_exception", "strftime_now"


@dataclass(frozen=True)
class Step:
    """One step of an answer, with what the bank found before it. `ids` is empty if it went uncorrected.

    `bank_unavailable` means that the bank was slow or away, and the host went on without it.
    """

    text: str
    token_ids: list[int]
    best_similarity: float | None = None
    ids: tuple[int, ...] = ()
    similarities: tuple[float, ...] = ()
    bank_unavailable: bool = False

    @property
    def corrected(self) -> bool:
        return bool(self.ids)


@dataclass(frozen=True)
class TurnedAway:
    """A `fix` that was near the question, the `check` that it failed, and the `reason` in words."""

    fix: str
    check: str
    reason: str
    similarity: float


@dataclass(frozen=True)
class Answer:
    """`token_ids` include the end-of-sequence token; `cut_off` means that the budget ran out before it.

    `bank_probability` is the router's, if one was asked. A thinking model's `text` has its `reasoning`, the marks
    around that, and its `content`. `began_thinking` means that the prompt had the first mark.
    `fixes` has the id of the checked fix that answered, if one did. Others that were near are `turned_away`.
    """

    text: str
    token_ids: list[int]
    steps: list[Step]
    cut_off: bool
    bank_probability: float | None = None
    began_thinking: bool = False
    fixes: tuple[str, ...] = ()
    turned_away: tuple[TurnedAway, ...] = ()

    @property
    def reasoning(self) -> str:
        return split_reasoning(self.text, self.began_thinking)[0]

    @property
    def content(self) -> str:
        return split_reasoning(self.text, self.began_thinking)[1]

    @property
    def interventions(self) -> int:
        return sum(step.corrected for step in self.steps)

    @property
    def unavailable_steps(self) -> int:
        return sum(step.bank_unavailable for step in self.steps)


class Codec:
    """Turns questions into prompts and tokens into steps, for one model and its tokenizer."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        self.tokenizer = tokenizer
        configured = getattr(getattr(model, "generation_config", None), "eos_token_id", None)
        listed = getattr(model, "stop_ids", configured if isinstance(configured, list) else [configured])
        self.stop_ids: list[int] = [token for token in (tokenizer.eos_token_id, *listed) if token is not None]
        self._has_newline: dict[int, bool] = {}
        self._turns = Turns(self.spell, self.prompt, bool(tokenizer.chat_template))
        self.template_args: dict[str, Any] = {}
        self._dated = "strftime_now(" in str(tokenizer.chat_template)
        self.thinks = form_of(str(tokenizer.chat_template))
        """The form of its reasoning, if it has any."""
        marks = [*self.thinks.marks, *["<|constrain|>"] * (self.thinks == HARMONY)] if self.thinks else []
        self._mark_ids = {token for mark in marks for token in self.encode(mark) if not self._shown([token])}
        for mark in tool_calls.CALL_MARKS:
            own = {token for token in self.encode(mark) if self.spell([token]) == mark and not self._shown([token])}
            self._mark_ids |= own.difference(self.stop_ids)

    def with_args(self, template_args: Mapping[str, Any]) -> "Codec":
        """One that gives these to the chat template in every prompt. `today` is a date, or "now"."""
        other = copy.copy(self)
        other.template_args = dict(template_args)
        other._turns = Turns(other.spell, other.prompt, bool(self.tokenizer.chat_template))
        vars(other).pop("_empty_turn", None)
        other.prompt("?", "")
        return other

    @property
    def stored_args(self) -> str:
        """As a manifest has them."""
        args = {"today": TODAY, **self.template_args} if self._dated else self.template_args
        return json.dumps(args, sort_keys=True) if args else ""

    def prompt(self, question: Question, system_prompt: str, variables: Mapping[str, Any] | None = None) -> list[int]:
        """The chat template on (system, user), with any `variables` of its own, such as `tools`.

        Messages that bring their own system turn keep it. Tools, calls and results that the template would not show
        are written in our plain form.
        """
        messages = as_messages(question)
        if not messages:
            raise InvalidInput(f"a question is text or a list of chat messages, not {question!r:.80}")
        if not messages[-1]["content"].strip() and messages[-1].get("role") != "tool":
            raise InvalidInput("a question is empty")
        if system_prompt and messages[0].get("role") != "system":
            messages.insert(0, {"role": "system", "content": system_prompt})
        own = {"tools": tools_of(question)} if tools_of(question) else {}
        messages, variables = self._shown_tools(messages, {**self.template_args, **own, **(variables or {})})
        if not self.tokenizer.chat_template:
            return list(self.tokenizer.encode("".join(f"{message['content']}\n\n" for message in messages)))
        for name in variables:
            if name in _NOT_VARIABLES or (name not in ("tools", "documents") and name in self._template_settings):
                raise InvalidInput(f"{name} is not a variable that may be given to the chat template")
        try:
            return self.encode(self._render(messages, variables))
        except (TemplateError, TypeError, ValueError) as error:
            raise InvalidInput(f"the model's chat template refuses these messages: {error}") from None

    def _shown_tools(self, messages: list[Message], variables: dict[str, Any]) -> tuple[list[Message], dict[str, Any]]:
        """The messages and variables, with whatever the template has no form for put in our plain one."""
        if given := variables.get("tools"):
            if self.takes_tools:  # transformers also takes Python functions
                variables["tools"] = [tool if callable(tool) else as_tool(tool) for tool in given]
            else:
                messages = tool_calls.with_plain_tools(messages, [as_tool(tool) for tool in variables.pop("tools")])
        if any("tool_calls" in message for message in messages) and not self._writes_calls:
            messages = tool_calls.with_plain_calls(messages)
        if any(message.get("role") == "tool" for message in messages) and not self._writes_results:
            messages = tool_calls.with_plain_results(messages)
        return messages, variables

    def is_thinking(self, context: Sequence[int]) -> bool:
        """Whether a prompt ends by opening the model's reasoning."""
        return self.thinks is not None and self.spell(context[-32:]).rstrip().endswith(self.thinks.marks[0])

    def turn(self, text: str) -> list[int]:
        """The tokens of a well-formed turn that says `text` after a prompt of ours, to the one that ends it.

        Reasoning in the text, in any model's form, is put in this one's. Where there is none, it is left empty.
        Calls in our plain form are put in the template's, if it has one.
        """
        (reasoning, content), form = split_reasoning(text), self.thinks
        calling = self._calling_turn(content)
        if calling and calling[1]:
            return self._ended(calling[0])
        ended = self._ended if calling else lambda said: [*self.encode(said), *self.end_of_turn]
        content = calling[0] if calling else content
        if form is None:
            return ended(text if reasoning and not calling else content)
        opening, prompt = self._empty_turn[0], self.prompt("?", "")
        if self.is_thinking(prompt):
            opening = reasoning + form.closing
        elif reasoning and not self.spell(prompt).rstrip().endswith(form.marks[1]):
            opening = form.opening + reasoning + form.closing + "".join(form.others[:2])
        return ended(opening + content)

    def _calling_turn(self, reply: str) -> tuple[str, bool] | None:
        """A reply with calls as the template writes it, and whether that has its own opening, as in gpt-oss.

        None if there are no calls, or the template can't write them: Llama 3 refuses two in a turn.
        """
        text, calls = tool_calls.read_reply(reply)
        if not calls or not self._writes_calls:
            return None
        asked, variables = {"role": "user", "content": "?"}, {**self.template_args, "tools": [TRIAL_TOOL]}
        listed = [call.as_dict(f"call{number:05}") for number, call in enumerate(calls)]
        try:
            said = {"role": "assistant", "content": text, "tool_calls": listed}
            whole = self._render([asked, said], variables, unanswered=False)
            spoken = self._render([asked, {"role": "assistant", "content": MARK}], variables, unanswered=False)
            openings = (spoken.rpartition(MARK)[0], False), (self._render([asked], variables), True)
        except (TemplateError, TypeError, ValueError):
            return None
        return next(((whole[len(before) :], own) for before, own in openings if whole.startswith(before)), None)

    def _ended(self, written: str) -> list[int]:
        """The tokens of a turn that the template has written, without what it puts after the turn's end."""
        ids = self.encode(written)
        last = max((at for at, token in enumerate(ids) if token in self.stop_ids), default=None)
        return [*ids, *self.end_of_turn] if last is None else ids[: last + 1]

    @property
    def end_of_turn(self) -> list[int]:
        return self._empty_turn[1]

    @cached_property
    def _empty_turn(self) -> tuple[str, list[int]]:
        """What the template writes between a prompt and the assistant's text, and the token that it ends that with."""
        asked, said = {"role": "user", "content": "?"}, {"role": "assistant", "content": MARK}
        if not self.tokenizer.chat_template:
            return "", self.stop_ids[:1]
        try:
            prompt = self._render([asked], self.template_args)
            before, _, after = self._render([asked, said], self.template_args, unanswered=False).rpartition(MARK)
        except (TemplateError, TypeError, ValueError):
            return "", self.stop_ids[:1]
        ends = [token for token in self.encode(after) if token in self.stop_ids]
        return before[len(prompt) :] if before.startswith(prompt) else "", (ends or self.stop_ids)[:1]

    def bare_prompt(self, prompt: str | Sequence[int]) -> list[int]:
        """Text or tokens to continue, with no template. Text that opens with the first token gets no second one."""
        if isinstance(prompt, str):
            opened = bool(self.tokenizer.bos_token) and prompt.startswith(self.tokenizer.bos_token)
            prompt = self.tokenizer.encode(prompt, add_special_tokens=not opened)
        if not prompt:
            raise InvalidInput("a prompt has no tokens")
        if not 0 <= min(prompt) <= max(prompt) < len(self.tokenizer):
            raise InvalidInput(f"a prompt's tokens must lie between 0 and {len(self.tokenizer) - 1}")
        return list(prompt)

    @cached_property
    def takes_tools(self) -> bool:
        """Whether its chat template tells the model of them. If it does not, `prompt` does."""
        return self._shows(TRIAL_TOOL["function"]["description"], [])

    @cached_property
    def _writes_calls(self) -> bool:
        return self.takes_tools and self._shows(TRIAL_CALL["tool_calls"][0]["function"]["name"], [TRIAL_CALL])

    @cached_property
    def _writes_results(self) -> bool:
        call = [TRIAL_CALL] if self._writes_calls else tool_calls.with_plain_calls([TRIAL_CALL])
        result = {"role": "tool", "content": MARK, "tool_call_id": TRIAL_CALL["tool_calls"][0]["id"], "name": "f"}
        return self.takes_tools and self._shows(MARK, [*call, result])

    def _shows(self, text: str, later: Sequence[Message]) -> bool:
        """Whether the template writes this text, given a tool, a question and the `later` messages."""
        messages, variables = [{"role": "user", "content": "?"}, *later], {**self.template_args, "tools": [TRIAL_TOOL]}
        try:
            return bool(self.tokenizer.chat_template) and text in self._render(messages, variables)
        except (TemplateError, TypeError, ValueError):
            return False

    @cached_property
    def _template_settings(self) -> set[str]:
        """A caller's variable must not reach one of these: `chat_template` would run a template of theirs."""
        return set(inspect.signature(self.tokenizer.apply_chat_template).parameters)

    def _render(self, messages: Sequence[Message], variables: Mapping[str, Any], unanswered: bool = True) -> str:
        """Where the template has no system role, that text opens the next turn."""
        given = {**variables, "add_generation_prompt": unanswered, "tokenize": False}
        if self._dated:
            today = str(given.pop("today", TODAY))
            moment = datetime.now() if today == "now" else datetime.fromisoformat(today)
            template = self.tokenizer.get_chat_template(tools=given.get("tools"))
            given["chat_template"] = _CLOCK.sub(lambda call: json.dumps(moment.strftime(call[2])), template)
        try:
            return str(self.tokenizer.apply_chat_template(messages, **given))
        except TemplateError:
            if len(messages) < 2 or messages[0].get("role") != "system":
                raise
            system, first, *rest = messages
            joined = {**first, "content": f"{system['content']}\n\n{first['content']}"}
            return self._render([joined, *rest], variables, unanswered)

    def question_at(
        self, context: Sequence[int], question: Question, system_prompt: str, variables: Mapping[str, Any] | None = None
    ) -> Turn:
        """The newest turn of a `context` that `prompt` has made of these arguments: the user's, or tools' results."""
        messages = as_messages(question)
        newest = newest_messages(messages)
        variables = {"tools": tools_of(question), **(variables or {})} if tools_of(question) else variables

        def marked(at: int) -> Turn:
            twin = [*messages[:at], {**messages[at], "content": MARK}, *messages[at + 1 :]]
            return self._turns.marked(context, self.prompt(twin, system_prompt, variables))

        first = marked(newest[0])
        if messages[newest[0]].get("role") != "tool":
            return first
        last = marked(newest[-1]) if len(newest) > 1 else first
        return Turn(newest_turn(messages), (first.tokens[0], last.tokens[1]))

    def find_question(self, context: Sequence[int], system_prompt: str = "") -> Turn:
        """The newest turn of a prompt that someone else has made, as well as it can be told."""
        return self._turns.find(context, system_prompt)

    def turns_before(self, context: Sequence[int], turn: Turn, system_prompt: str = "") -> list[Message]:
        """The messages before that newest `turn`, as well as they can be told."""
        return self._turns.earlier(context[: turn.tokens[0]], system_prompt)

    def question_in(self, context: Sequence[int], system_prompt: str) -> str:
        return self.find_question(context, system_prompt).text

    def spell(self, ids: Sequence[int]) -> str:
        """With all special tokens."""
        return str(self.tokenizer.decode(list(ids), clean_up_tokenization_spaces=False))

    def encode(self, text: str) -> list[int]:
        return list(self.tokenizer.encode(text, add_special_tokens=False))

    def decode(self, ids: Sequence[int]) -> str:
        """Without special tokens, but for those that mark reasoning or calls."""
        if self._mark_ids.isdisjoint(ids):
            return self._shown(ids)
        runs = groupby(ids, self._mark_ids.__contains__)
        return "".join((self.spell if marks else self._shown)(list(run)) for marks, run in runs)

    def _shown(self, ids: Sequence[int]) -> str:
        return str(self.tokenizer.decode(list(ids), skip_special_tokens=True))

    def ends_step(self, step: Sequence[int]) -> bool:
        """Whether a step's tokens, which did not end it before the last one, do so now."""
        last = step[-1]
        if last in self.stop_ids or len(step) >= MAX_STEP_TOKENS:
            return True
        if last not in self._has_newline:
            self._has_newline[last] = "\n" in self.decode([last])
        return self._has_newline[last] and "\n\n" in self.decode(step).lstrip()

    def split(self, ids: Sequence[int]) -> list[list[int]]:
        """The steps that these tokens would have formed, had the model written them."""
        steps: list[list[int]] = [[]]
        for token in ids:
            steps[-1].append(token)
            if self.ends_step(steps[-1]):
                steps.append([])
        return [step for step in steps if step]


def choose_system_prompt(given: str | None, manifest: Manifest | None) -> str:
    """The caller's, else the bank's, else the default. The empty string is a choice too: no system turn."""
    built_with = manifest.system_prompt if manifest else None
    return next(prompt for prompt in (given, built_with, SYSTEM_PROMPT) if prompt is not None)
