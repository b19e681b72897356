"""What a team might use in place of a fix. Each takes the taught facts, and answers a list of questions."""

import json
from collections.abc import Sequence
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from lora import with_lora

from rlc_bank.server import serving_in_thread
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_client import BankClient, Corrector, load_model
from rlc_client.encoders import encode
from rlc_client.encoders.loading import ENGLISH
from rlc_client.method.conversation import Question, as_messages, newest_turn
from rlc_client.method.decoder import Decoder

PROMPT = "Reply with the answer alone."
LORA_RATE = 1.5e-3


def rows_of(path: Path) -> list[dict]:
    return [json.loads(line) for line in Path(path).read_text(encoding="utf-8").splitlines()]


def has(text: str, wanted: str) -> bool:
    return " ".join(wanted.casefold().split()) in " ".join(text.casefold().split())


@contextmanager
def own_service():
    """In this process, so that its work counts in the processor time."""
    with (
        TemporaryDirectory() as folder,
        closing(EmbeddedStore(Path(folder))) as store,
        serving_in_thread(store) as endpoints,
        BankClient(endpoints.target, copies=Path(folder) / "copies") as service,
    ):
        yield service


def generate(decoder: Decoder, questions: Sequence[Question], tokens: int, prompt: str = PROMPT) -> list[str]:
    return [each.text for each in Corrector.on(decoder, None, system_prompt=prompt).solve(questions, tokens)]


def similarities(facts: Sequence[dict], questions: Sequence[Question]) -> np.ndarray:
    """[questions, facts]."""
    return _keys(*map(newest_turn, questions)) @ _keys(*(each["question"] for each in facts)).T


@cache
def _keys(*texts: str) -> np.ndarray:
    return encode(ENGLISH, texts)


def threshold_for(facts: Sequence[dict], near_misses: Sequence[str], share: float) -> float:
    """The cosine that this share of the near misses reach."""
    return float(np.quantile(similarities(facts, near_misses).max(axis=1), 1 - share))


def stored_replies(facts: Sequence[dict], questions: Sequence[Question], threshold: float) -> list[str]:
    """The nearest fact's answer as it is stored, or nothing."""
    return [facts[row.argmax()]["answer"] * bool(row.max() >= threshold) for row in similarities(facts, questions)]


def with_facts(
    decoder: Decoder, facts: Sequence[dict], questions: Sequence[Question], tokens: int, count: int, as_turns: bool
) -> list[str]:
    """The `count` nearest facts go into the system prompt or, `as_turns`, come first in the conversation."""
    chats = []
    for question, row in zip(questions, similarities(facts, questions), strict=True):
        near = facts if count >= len(facts) else [facts[n] for n in np.argsort(row)[-count:]]
        messages = [each for each in as_messages(question) if each["role"] != "system"]
        system = " ".join(each["content"] for each in as_messages(question) if each["role"] == "system")
        if as_turns:
            pairs = ((("user", each["question"]), ("assistant", each["answer"])) for each in near)
            messages = [*({"role": role, "content": text} for pair in pairs for role, text in pair), *messages]
        else:
            listed = "\n".join(f"Q: {each['question']} A: {each['answer']}" for each in near)
            system = f"{system or 'You are a helpful assistant.'} Answer briefly, from these facts:\n{listed}"
        chats.append([{"role": "system", "content": system or PROMPT}, *messages])
    return generate(decoder, chats, tokens)


def lora_on(model: str, facts: Sequence[dict], epochs: int) -> tuple[Decoder, float]:
    """An adapter that is trained on all of the facts together, and the processor seconds that it took."""
    lessons = [(each["question"], each["answer"]) for each in facts]
    return with_lora(Decoder(*load_model(model)), lessons, PROMPT, LORA_RATE, epochs)
