"""How the writers of a replicated Qdrant agree on one record for a key, whichever writes are refused.

A conditional write can't do this: each copy tests the condition by itself, and a refused write stays on the copies
that it reached. So the writers run Disk Paxos (Gafni and Lamport, 2003) in the payload of the key's point. It rests
on two facts only: every active copy has every acknowledged write, and copies apply writes in one order. A copy that
shows a writer's own vote therefore shows every vote that was acknowledged before it.

The point gets its `record` only after the vote. So any copy that shows a record tells the truth about it.
"""

import time
import uuid
from collections.abc import Callable

from rlc_bank.stores import Payload
from rlc_proto.errors import ServiceUnavailable

AGREED = "agreed"
"""The field that marks the outcome of a vote. Format 3 wrote records without one."""

_ROUNDS = 30
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0

Ballot = tuple[int, str]
"""A round, and a writer's random id."""


def vote(proposal: Payload, cast: Callable[[Payload], Payload]) -> Payload:
    """The payload that all writers get for this key: `proposal`, or another writer's.

    `cast` adds fields to the point on every active copy, and returns the point's payload from a copy that has them or
    has the outcome.
    """
    writer, number = uuid.uuid4().hex, 1
    for attempt in range(_ROUNDS):
        ballot = number, writer
        seen = cast({f"promise_{number}_{writer}": True})
        if AGREED not in seen and max(_votes(seen, "promise")) == ballot:
            accepted = _votes(seen, "accept")
            value = accepted[max(accepted)] if accepted else _record_in(seen) or proposal
            seen = cast({f"accept_{number}_{writer}": value})
            if AGREED not in seen and max(_votes(seen, "promise")) == ballot:
                return {**value, AGREED: True}
        if outcome := outcome_in(seen):
            return outcome
        number = max(_votes(seen, "promise"))[0] + 1
        chance = uuid.uuid4().int % 1000 / 1000
        time.sleep(chance * min(_FIRST_PAUSE * 2**attempt, _LONGEST_PAUSE))  # lets the other writer finish
    raise ServiceUnavailable("too many writers are changing this bank at once; try again")


def outcome_in(payload: Payload) -> Payload | None:
    """Without any votes that came after it."""
    return {**_record_in(payload), AGREED: True} if AGREED in payload else None


def accepted_in(payload: Payload) -> list[Payload]:
    """The proposals that a later writer might still carry through."""
    return [] if AGREED in payload else [*_votes(payload, "accept").values()]


def _record_in(payload: Payload) -> Payload:
    return {name: payload[name] for name in ("scope", "record", "writer") if name in payload}


def _votes(payload: Payload, kind: str) -> dict[Ballot, Payload]:
    names = (name.split("_") for name in payload if name.startswith(f"{kind}_"))
    return {(int(number), writer): payload[f"{kind}_{number}_{writer}"] for _, number, writer in names}
