"""What the host's loop is asked for, and what it tells of an answer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rlc_client.host.tools import CallPiece
from rlc_client.method.logprobs import Logprob
from rlc_client.method.reply_format import ReplyFormat
from rlc_client.method.sampling import Sampling
from rlc_client.method.steps import Answer, Message


@dataclass(frozen=True)
class Done:
    """`bank` is the version that was asked, if any. `stopped` means that a stop string ended the answer."""

    answer: Answer
    prompt_tokens: int
    bank: str | None
    stopped: bool
    reasoning_tokens: int = 0


Progress = str | CallPiece | Logprob | Done
Event = Progress | Exception
"""First the empty string, as a sign that the order was taken; then text and calls; then how it ended.

In a chat, a thinking model's reasoning comes as Thoughts, without its marks. A token's Logprob comes before its text.
"""


@dataclass(frozen=True, eq=False)
class Order:
    """One answer to write. `tell` is called on the loop's threads, and must not block.

    `variables` are for the chat template, and include any `tools`. A `prompt`, as text or tokens, is continued as it
    is, in place of `messages`. A `prefill` is the beginning of the reply. `logprobs` is the number of alternatives to
    give with each token's. `version` is a tag or number of the host's bank; without one, `user` decides whether the
    order is part of a trial. `id` is what its answer is recorded under.
    """

    messages: Sequence[Message]
    max_new_tokens: int
    tell: Callable[[Event], object]
    sampling: Sampling | None = None
    stop: Sequence[str] = ()
    use_bank: bool = True
    variables: Mapping[str, Any] | None = None
    prompt: str | Sequence[int] | None = None
    reply_format: ReplyFormat = field(default_factory=ReplyFormat)
    prefill: str = ""
    logprobs: int | None = None
    version: str | None = None
    user: str | None = None
    id: str = ""

    @property
    def tools(self) -> Sequence[dict[str, Any]]:
        return (self.variables or {}).get("tools") or ()
