"""The correction as tensor arithmetic on fixed buffers, which a CUDA graph can replay. It knows nothing of vLLM.

The skills of one batch lie side by side in the columns of `down` and `up`. Each token has a row of factors, which are
zero for the columns of other skills, and all zero if it is not corrected. A block's output h then gets

    gain[block] * value + (gate * (h @ down[block].T) + bias) @ up[block]

which is `Addition`'s formula, with the role's strength in `value`, `gate` and `bias`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rlc_client.engines.vllm.plugin.tickets import BIAS_COLUMNS, Skill, Ticket
from rlc_proto.errors import RlcError


class Piece(NamedTuple):
    """Consecutive positions of one request. A forward call is a list of these, with their tokens side by side."""

    ticket: Ticket | None
    start: int
    length: int


class Buffers:
    """For a model of `depth` blocks, and forward calls of up to `tokens` tokens of up to `requests` requests.

    Call `fill` before each forward call, and `add` on each block's output. `skills` must have the tickets' skills.
    """

    def __init__(
        self, depth: int, width: int, columns: int, tokens: int, requests: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        # In float16, another skill's columns could overflow, and a gate of zero would not clear that.
        self._dtype, self._device = torch.float32 if dtype == torch.float16 else dtype, device
        self._down, self._up = (self._zeros(depth, columns, width) for _ in range(2))
        self._sizes = [width, columns, columns, depth]
        self._factors = self._zeros(tokens, sum(self._sizes))
        self._table = self._zeros(1 + 2 * requests, sum(self._sizes))
        """Factors: a row of zeros, and then a row for each role of each ticket in the batch."""
        self.residual_weight = self._zeros(1) + 1
        """1 if a block's second output is part of its state, or else 0. It may change after graphs were captured."""
        self.skills: dict[str, Skill] = {}
        self._columns: dict[str, NDArray[np.intp]] = {}
        """Of the skills that are in the buffers, the one that was used longest ago first."""
        self._rows: dict[str, int] = {}
        self._free_rows = list(range(1, len(self._table), 2))
        self._written = 0
        """The rows of `_factors` from this one on are zero."""
        self._all = self._used = slice(0, columns)
        self._views: dict[tuple[int, int, int], tuple[Tensor, ...]] = {}

    def fill(self, pieces: Sequence[Piece]) -> None:
        tickets = {ticket.digest: ticket for ticket, start, n in pieces if ticket and ticket.first < start + n}
        if tickets.keys() != self._rows.keys():
            self._place(list(tickets.values()))
        if not tickets:
            if self._written:
                self._factors[: self._written] = 0
            self._written, self._used = 0, slice(0, 0)
            return
        picks: list[int] = []
        for ticket, start, length in pieces:
            if not ticket or start + length <= ticket.first:
                picks += [0] * length
                continue
            row, before = self._rows[ticket.digest], max(0, ticket.first - start)
            after = min(length, max(0, start + length - ticket.start - 1))
            picks += [0] * before + [row] * (length - before - after) + [row + 1] * after
        torch.index_select(self._table, 0, self._upload(np.array(picks)), out=self._factors[: len(picks)])
        self._written = max(self._written, len(picks))

    def add(self, block: int, hidden: Tensor, residual: Tensor | None, recorded: bool) -> None:
        """Corrects `hidden` [tokens, width] in place.

        A call that is being `recorded` in a graph uses all columns, since the graph will serve any batch. Any other
        call leaves out those that this batch has no use for.
        """
        used = self._all if recorded else self._used
        if used.start == used.stop:
            return
        value, gate, bias, *gains = self._factors_of(len(hidden), used)
        state = hidden.to(self._dtype)
        if residual is not None:
            state = torch.addcmul(state, residual, self.residual_weight)
        reduced = torch.addcmul(bias, torch.nn.functional.linear(state, self._down[block, used]), gate)
        if hidden.dtype == self._dtype:
            hidden.addmm_(reduced, self._up[block, used])
        else:
            hidden.add_(reduced @ self._up[block, used])
        hidden.addcmul_(value, gains[block])

    def _factors_of(self, tokens: int, used: slice) -> tuple[Tensor, ...]:
        """Views that all blocks of a call share. Making them takes longer than a small model's arithmetic."""
        if (key := (tokens, used.start, used.stop)) not in self._views:
            value, gate, bias, gains = self._factors[:tokens].split(self._sizes, dim=1)
            self._views = {key: (value, gate[:, used], bias[:, used], *gains.split(1, dim=1))}
        return self._views[key]

    def _place(self, tickets: Sequence[Ticket]) -> None:
        """Gives these tickets rows, and their skills columns, at the expense of any others."""
        kept, skills = {ticket.digest for ticket in tickets}, dict.fromkeys(ticket.skill for ticket in tickets)
        self._free_rows += [self._rows.pop(digest) for digest in self._rows.keys() - kept]
        for key in skills:
            self._columns[key] = self._columns.pop(key) if key in self._columns else self._load(key, set(skills))
        if new := [ticket for ticket in tickets if ticket.digest not in self._rows]:
            self._rows |= {ticket.digest: self._free_rows.pop() for ticket in new}
            rows = np.array([self._rows[ticket.digest] + role for ticket in new for role in (0, 1)])
            factors = np.concatenate([self._ticket_factors(ticket) for ticket in new])
            self._table.index_copy_(0, self._upload(rows), self._upload(factors).to(self._dtype))
        if skills:
            columns = np.concatenate([self._columns[key] for key in skills])
            self._used = slice(int(columns.min()), int(columns.max()) + 1)

    def _load(self, key: str, needed: set[str]) -> NDArray[np.intp]:
        skill, spare = self.skills[key], [other for other in self._columns if other not in needed]
        size, total = skill.down.shape[1], self._all.stop
        while total - sum(map(len, self._columns.values())) < size:
            if not spare:
                raise RlcError(f"the skills of one batch need more than the {total} columns that there are")
            del self._columns[spare.pop(0)]
        taken = [column for columns in self._columns.values() for column in columns]
        columns: NDArray[np.intp] = np.setdiff1d(np.arange(total), taken)[:size]
        placed = self._upload(columns)
        for buffer, blocks in ((self._down, skill.down), (self._up, skill.up)):
            for target, values in zip(buffer, blocks, strict=True):  # vLLM has left little memory for a whole copy
                target.index_copy_(0, placed, self._upload(values).to(self._dtype))
        return columns

    def _ticket_factors(self, ticket: Ticket) -> NDArray[np.float32]:
        """[2, factors]."""
        columns, strengths = self._columns[ticket.skill], np.array(ticket.strengths, np.float32)
        gate, bias = np.zeros((2, 2, self._all.stop), np.float32)
        gate[:, columns], bias[(0, 1), columns[:BIAS_COLUMNS]] = strengths[:, None], strengths
        value = strengths[:, None] * np.frombuffer(ticket.values, np.float32).reshape(2, -1)
        return np.hstack([value, gate, bias, self.skills[ticket.skill].gain.T])

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self._dtype, device=self._device)

    def _upload(self, values: NDArray[Any]) -> Tensor:
        """Without waiting for the device, which may still be running the call before."""
        tensor = torch.from_numpy(values)
        return tensor if self._device.type == "cpu" else tensor.pin_memory().to(self._device, non_blocking=True)
