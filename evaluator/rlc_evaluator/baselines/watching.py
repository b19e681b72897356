"""What a model's logits say about each step, gathered while it decodes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import fmean

from torch import Tensor

from rlc_client.method.steps import Codec

GLIMPSED_TOKENS = 20


@dataclass
class Seen:
    """A step so far. For each token, the largest logit and the log of the largest probability."""

    first_entropy: float
    tokens: list[int] = field(default_factory=list)
    logits: list[float] = field(default_factory=list)
    log_probabilities: list[float] = field(default_factory=list)
    ended: bool = False

    @property
    def mean_logit(self) -> float:
        return fmean(self.logits)

    @property
    def confidence(self) -> float:
        """The geometric mean of the tokens' probabilities."""
        return math.exp(fmean(self.log_probabilities))


def entropy(logits: Tensor) -> float:
    """[vocabulary] -> the entropy in nats of the GLIMPSED_TOKENS likeliest tokens, renormalised."""
    probabilities = logits.float().topk(min(GLIMPSED_TOKENS, len(logits))).values.softmax(dim=0)
    return -float(probabilities.xlogy(probabilities).sum())


@dataclass
class Watcher:
    """The `observe` of one greedy job that may write `room` tokens. It ends the job at a step that `stop` picks."""

    codec: Codec
    room: int
    stop: Callable[[Seen], bool] | None = None
    steps: list[Seen] = field(default_factory=list)
    stopped: bool = False

    def __call__(self, logits: Tensor) -> bool:
        if not self.steps or self.steps[-1].ended:
            self.steps.append(Seen(entropy(logits)))
        step, token = self.steps[-1], int(logits.argmax())
        step.tokens.append(token)
        step.logits.append(float(logits[token]))
        step.log_probabilities.append(step.logits[-1] - float(logits.float().logsumexp(dim=0)))
        self.room -= 1
        step.ended = self.room == 0 or self.codec.ends_step(step.tokens)
        self.stopped = bool(self.stop and self.stop(step))
        return self.stopped
