"""Text as the method sees it: a prompt, then steps that end at a blank line."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jinja2 import TemplateError

from rlc_client.method.turns import MARK, Turn, Turns
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest

SYSTEM_PROMPT = "Solve the problem step by step, with a blank line between steps. End with the answer in \\boxed{}."
MAX_STEP_TOKENS = 512
MAX_NEW_TOKENS = 4096

_NOT_VARIABLES = "messages", "chat_template", "raise_exception", "strftime_now"

Message = dict[str, Any]
Question = str | Sequence[Message]
"""A problem's text, or chat messages that end with it."""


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
class Answer:
    """`token_ids` include the end-of-sequence token; `cut_off` means that the budget ran out before it.

    `bank_probability` is the router's, if one was asked.
    """

    text: str
    token_ids: list[int]
    steps: list[Step]
    cut_off: bool
    bank_probability: float | None = None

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
        self._turns = Turns(self._spell, self.prompt, bool(tokenizer.chat_template))

    def prompt(self, question: Question, system_prompt: str, variables: Mapping[str, Any] | None = None) -> list[int]:
        """The chat template on (system, user), with any `variables` of its own, such as `tools`.

        Messages that bring their own system turn keep it.
        """
        messages = as_messages(question)
        if not messages or not all(isinstance(m, dict) and isinstance(m.get("content"), str) for m in messages):
            raise InvalidInput(f"a question is text or a list of chat messages, not {question!r:.80}")
        if not messages[-1]["content"].strip() and messages[-1].get("role") != "tool":
            raise InvalidInput("a question is empty")
        if system_prompt and messages[0].get("role") != "system":
            messages.insert(0, {"role": "system", "content": system_prompt})
        if not self.tokenizer.chat_template:
            return list(self.tokenizer.encode("".join(f"{message['content']}\n\n" for message in messages)))
        for name in variables or ():
            if name in _NOT_VARIABLES or (name not in ("tools", "documents") and name in self._template_settings):
                raise InvalidInput(f"{name} is not a variable that may be given to the chat template")
        try:
            return self.encode(self._render(messages, variables or {}))
        except (TemplateError, TypeError, ValueError) as error:
            raise InvalidInput(f"the model's chat template refuses these messages: {error}") from None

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
        """Whether its chat template tells the model of them."""
        tool = {"name": MARK, "description": "A tool.", "parameters": {"type": "object", "properties": {}}}
        try:
            return MARK in self._spell(self.prompt("?", "", {"tools": [{"type": "function", "function": tool}]}))
        except InvalidInput:
            return False

    @cached_property
    def _template_settings(self) -> set[str]:
        """A caller's variable must not reach one of these: `chat_template` would run a template of theirs."""
        return set(inspect.signature(self.tokenizer.apply_chat_template).parameters)

    def _render(self, messages: Sequence[Message], variables: Mapping[str, Any]) -> str:
        """Where the template has no system role, that text opens the next turn."""
        try:
            text = self.tokenizer.apply_chat_template(messages, add_generation_prompt=True, tokenize=False, **variables)
        except TemplateError:
            if len(messages) < 2 or messages[0].get("role") != "system":
                raise
            system, first, *rest = messages
            return self._render([{**first, "content": f"{system['content']}\n\n{first['content']}"}, *rest], variables)
        return str(text)

    def question_at(
        self, context: Sequence[int], question: Question, system_prompt: str, variables: Mapping[str, Any] | None = None
    ) -> Turn:
        """The newest user turn of a `context` that `prompt` has made of these arguments."""
        messages = as_messages(question)
        newest = _newest(messages)
        messages[newest] = {**messages[newest], "content": MARK}
        return self._turns.marked(context, self.prompt(messages, system_prompt, variables))

    def find_question(self, context: Sequence[int], system_prompt: str = "") -> Turn:
        """The newest user turn of a prompt that someone else has made, as well as it can be told."""
        return self._turns.find(context, system_prompt)

    def question_in(self, context: Sequence[int], system_prompt: str) -> str:
        return self.find_question(context, system_prompt).text

    def _spell(self, ids: Sequence[int]) -> str:
        return str(self.tokenizer.decode(list(ids), clean_up_tokenization_spaces=False))

    def encode(self, text: str) -> list[int]:
        return list(self.tokenizer.encode(text, add_special_tokens=False))

    def decode(self, ids: Sequence[int]) -> str:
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


def as_messages(question: Question) -> list[Message]:
    return [{"role": "user", "content": question}] if isinstance(question, str) else list(question)


def newest_turn(question: Question) -> str:
    """What the user said last."""
    messages = as_messages(question)
    return str(messages[_newest(messages)]["content"])


def _newest(messages: Sequence[Message]) -> int:
    return max((at for at, message in enumerate(messages) if message.get("role") == "user"), default=-1)


def choose_system_prompt(given: str | None, manifest: Manifest | None) -> str:
    """The caller's, else the bank's, else the default. The empty string is a choice too: no system turn."""
    built_with = manifest.system_prompt if manifest else None
    return next(prompt for prompt in (given, built_with, SYSTEM_PROMPT) if prompt is not None)
