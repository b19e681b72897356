"""What a teacher has cost, and the most that it may."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from rlc_proto.errors import InvalidInput, RlcError

_log = logging.getLogger(__name__)


class CostLimitReached(RlcError):
    """One more call might cost more than was allowed. Every reply so far is kept."""


@dataclass
class Spending:
    """Prices are for a million tokens, in any currency. Replies from the journal cost nothing and count as `reused`."""

    input_price: float | None = None
    output_price: float | None = None
    max_cost: float | None = None
    calls: int = 0
    reused: int = 0
    unusable: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    _reserved: list[float] = field(default_factory=list, repr=False)
    _changed: threading.Condition = field(default_factory=threading.Condition, repr=False)
    _most_written: int = field(default=0, repr=False)
    """By a reply that passed its budget."""

    def __post_init__(self) -> None:
        if self.max_cost is not None and self.cost is None:
            raise InvalidInput("--max-cost needs the teacher's prices: give --input-price and --output-price")

    @property
    def cost(self) -> float | None:
        return self._price(self.input_tokens, self.output_tokens)

    def __str__(self) -> str:
        cost = "" if self.cost is None else f", cost {self.cost:.4f}"
        return (
            f"{self.calls} calls, {self.input_tokens} tokens in, {self.output_tokens} out{cost}; "
            f"{self.reused} replies reused, {self.unusable} unusable"
        )

    def tally(self) -> dict[str, float | None]:
        names = "calls", "reused", "unusable", "input_tokens", "output_tokens", "cost"
        return {name: getattr(self, name) for name in names}

    @contextmanager
    def reserving(self, input_tokens: int, output_tokens: int) -> Iterator[None]:
        """Sets a call's worst case aside while it runs, so that calls at once can't overshoot the limit.

        Some APIs bill reasoning beyond the budget. So calls start one by one, and once a reply has passed its budget,
        the worst case is twice the longest.
        """
        with self._changed:
            while True:
                worst = self._price(input_tokens, max(output_tokens, 2 * self._most_written)) or 0.0
                spent = (self.cost or 0) + max(
                    sum(self._reserved), len(self._reserved) * worst * bool(self._most_written)
                )
                if self.max_cost is None or (spent + worst <= self.max_cost and len(self._reserved) <= self.calls // 2):
                    break
                if not self._reserved:
                    raise CostLimitReached(
                        f"stopped at a teacher cost of {self.cost:.4f}: the next call might pass the limit of "
                        f"{self.max_cost:g}. All replies are kept; run the same command again to go on"
                    )
                self._changed.wait()
            self._reserved.append(worst)
        try:
            yield
        finally:
            with self._changed:
                self._reserved.remove(worst)
                self._changed.notify_all()

    def charge(self, input_tokens: int, output_tokens: int, budget: int | None = None) -> None:
        with self._changed:
            if budget is not None and output_tokens > budget + 1:
                if not self._most_written:
                    _log.warning("warning: the teacher billed %d tokens under a budget of %d", output_tokens, budget)
                self._most_written = max(self._most_written, output_tokens)
            self.calls += 1
            self.input_tokens += input_tokens
            self.output_tokens += output_tokens

    def reuse(self) -> None:
        with self._changed:
            self.reused += 1

    def _price(self, input_tokens: int, output_tokens: int) -> float | None:
        if self.input_price is None or self.output_price is None:
            return None
        return (input_tokens * self.input_price + output_tokens * self.output_price) / 1e6
