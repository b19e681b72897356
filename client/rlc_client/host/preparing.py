"""All that an order needs before the model reads it. This runs beside the model's thread, so it stalls no answer."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rlc_client.banks.answers import QuestionKey
from rlc_client.host.errors import PromptTooLong
from rlc_client.host.orders import Order
from rlc_client.host.versions import Versions
from rlc_client.host.writing import Writer
from rlc_client.method.advisor import Advisor
from rlc_client.method.conversation import Message, as_messages
from rlc_client.method.corrector import Corrector
from rlc_client.method.jobs import Job, Steering
from rlc_client.method.reasoning import split_reasoning
from rlc_client.method.steps import Codec

_PIECE = 4096
"""Characters. A tokenizer can take quadratic time over one long word."""


@dataclass(eq=False)
class Work:
    """An order that is ready for the batch. `messages` are those that it answers, or the question in a bare prompt.

    `steering` is None for the plain model. The `advisor` knows the answer by the number `known_as`. `key` is the
    question's vector, if the bank has an encoder.
    """

    order: Order
    corrector: Corrector
    job: Job
    messages: Sequence[Message]
    writer: Writer
    advisor: Advisor
    steering: Steering | None
    awaits_bank: bool
    known_as: int | None = None
    error: Exception | None = None
    key: QuestionKey | None = None


def prepare(order: Order, versions: Versions, max_prompt_tokens: int) -> Work:
    user = order.user or next((each["content"] for each in order.messages if each["role"] == "user"), order.prompt)
    plain = not order.use_bank and order.version is None
    corrector = versions.main if plain else versions.choose(order.version, str(user))
    codec, limit = corrector.decoder.codec, min(max_prompt_tokens, corrector.decoder.context_limit - 1)
    _check_roughly(order, codec, limit)
    if order.prompt is None:
        messages = order.messages
        job = corrector.job(messages, order.max_new_tokens, corrector.system_prompt, order.variables)
        prefill = _prefill(codec, order.prefill)
        context, question = [*job.context, *prefill], job.question
        _check_length(context, limit)
    else:
        context, prefill = codec.bare_prompt(order.prompt), []
        _check_length(context, limit)
        text, question = codec.find_question(context, corrector.system_prompt)
        messages = as_messages(text)
    constraint = order.reply_format.constraint(codec, context, order.tools, len(prefill))
    writer = Writer(order, codec, context, len(prefill), constrained=constraint is not None)
    observe = writer.logprobs.observe if writer.logprobs else None
    job = Job(
        context, order.max_new_tokens, None, order.sampling, observe=observe, question=question, constraint=constraint
    )
    advisor = corrector.advisor() if order.use_bank else Advisor(None, corrector.settings, None, None)
    awaits_bank = order.use_bank and corrector.bank is None and versions.expects_bank
    work = Work(order, corrector, job, messages, writer, advisor, advisor.steering, awaits_bank)
    _look_up_early(work)
    return work


def _look_up_early(work: Work) -> None:
    """A bank with an encoder is asked without the model, so the batch is handed its answer."""
    if (steering := work.steering) and steering.encode:
        work.known_as = 0
        work.advisor.expect(0, work.messages, work.job.context)
        found = steering.lookup([0], queries := steering.encode([0]))
        if (bank := work.advisor.bank) and bank.manifest.encoder:
            work.key = QuestionKey(bank.manifest.encoder.checksum, queries[0])
        no_query = np.zeros((1, 0), np.float32)
        work.steering = dataclasses.replace(steering, lookup=lambda *_: found, encode=lambda _: no_query)


def _prefill(codec: Codec, text: str) -> list[int]:
    """As the beginning of a well-formed turn. Reasoning that has not ended is left open."""
    if not text:
        return []
    reasoning, content = split_reasoning(text)
    if not codec.thinks or (reasoning and not content):
        opened = codec.thinks and codec.is_thinking(codec.prompt("?", ""))
        return codec.encode(text.removeprefix(codec.thinks.opening) if codec.thinks and opened else text)
    return [token for token in codec.turn(text) if token not in codec.stop_ids]


def _check_length(context: Sequence[int], limit: int) -> None:
    if len(context) > limit:
        raise PromptTooLong(_too_long(str(len(context)), limit))


def _check_roughly(order: Order, codec: Codec, limit: int) -> None:
    """Refuses a prompt that is far too long, after reading little of it. Templates may drop earlier reasoning."""
    texts = [order.prompt] if isinstance(order.prompt, str) else [order.prefill]
    texts += [
        split_reasoning(each["content"])[1] if each["role"] == "assistant" else each["content"]
        for each in order.messages
    ]
    if sum(map(len, texts)) <= max(_PIECE, 2 * limit):
        return
    text, tokens = "".join(texts), 0
    for start in range(0, len(text), _PIECE):
        tokens += len(codec.encode(text[start : start + _PIECE]))
        if tokens > 2 * limit:
            raise PromptTooLong(_too_long(f"more than {2 * limit}", limit))


def _too_long(tokens: str, limit: int) -> str:
    """Some clients know the error by OpenAI's words "maximum context length", and not by its code."""
    return f"the prompt has {tokens} tokens; this host takes {limit}, its maximum context length for a prompt"
