"""The large model that steps are handed to. It gets text and gives text, so its tokenizer may be any."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from rlc_client.engines.transformers.loading import weights_digest
from rlc_client.method.decoder import Decoder
from rlc_client.method.jobs import Job
from rlc_client.method.steps import MAX_STEP_TOKENS, Codec
from rlc_evaluator.answers.spans import last_box

_NEXT_STEP = """\
{instruction}

Below are a problem and the steps of its solution so far. Write the one step that comes next, as a single paragraph,
and nothing else. Use \\boxed{{}} only if that step gives the final answer.

<problem>
{question}
</problem>
<steps_so_far>
{prefix}
</steps_so_far>"""


class Request(NamedTuple):
    """`prefix` is the answer so far, and `room` what is left of its budget."""

    question: str
    prefix: str
    room: int


class Written(NamedTuple):
    """The next step, which is `last` if it ends the answer. Neither text nor `last`: the model gave none.

    `tokens` counts all that it wrote for this, by its own tokenizer.
    """

    text: str
    last: bool
    tokens: int


def encode_unfinished(codec: Codec, text: str) -> list[int]:
    """The tokens that `text` has when more follows it, which are those that a model writes.

    Some tokenizers make one token of a blank line at the end of a text, and two of one before a word.
    """
    *ids, following = codec.encode(f"{text}A")
    return ids if text.endswith("\n") and codec.decode([following]) == "A" else codec.encode(text)


class LargeModel(Protocol):
    identity: Any

    def write(self, requests: Sequence[Request], system_prompt: str) -> list[Written]: ...


class LocalLarge:
    """It continues the answer as if it had written the earlier steps itself."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        self.identity: Any = [weights_digest(decoder.anatomy.model), decoder.codec.prompt("?", "")]

    def write(self, requests: Sequence[Request], system_prompt: str) -> list[Written]:
        codec, written = self.decoder.codec, [Written("", False, 0)] * len(requests)
        jobs = [
            Job(
                [*codec.prompt(question, system_prompt), *encode_unfinished(codec, prefix)],
                min(room, MAX_STEP_TOKENS),
                1,
            )
            for question, prefix, room in requests
        ]
        fitting = [number for number, job in enumerate(jobs) if len(job.context) < self.decoder.context_limit]
        for job, answer, _ in self.decoder.run([jobs[number] for number in fitting]):
            written[fitting[job]] = Written(
                codec.decode(answer.token_ids), answer.token_ids[-1] in codec.stop_ids, len(answer.token_ids)
            )
        return written


class Chat(Protocol):
    model: str

    def complete(self, prompts: Sequence[str]) -> Sequence[tuple[str, int, str]]:
        """For each prompt: the text, the tokens written, and the reason if it was refused."""


class ApiLarge:
    """Chat APIs don't continue an answer, so it is asked for the next step. A step with a box is the last."""

    def __init__(self, chat: Chat, url: str) -> None:
        self.identity: Any = [url, chat.model, _NEXT_STEP]
        self._chat = chat

    def write(self, requests: Sequence[Request], system_prompt: str) -> list[Written]:
        prompts = [
            _NEXT_STEP.format(instruction=system_prompt, question=question, prefix=prefix.strip() or "none").strip()
            for question, prefix, _ in requests
        ]
        written = []
        for text, tokens, _ in self._chat.complete(prompts):
            step = text.replace("\r\n", "\n").partition("\n\n")[0].strip()
            last = last_box(step) is not None
            written.append(Written(f"{step}\n\n" if step and not last else step, last, tokens))
        return written
