"""Which versions a prune may delete."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice

from rlc_bank.log import read_bank
from rlc_bank.records import Bank
from rlc_bank.stores import Store
from rlc_proto.retention import Retention

_DAY_SECONDS = 86_400


def expendable(store: Store, bank: Bank, retention: Retention) -> Iterator[int]:
    """The numbers of the versions that no rule keeps, oldest first."""
    kept = {*islice(reversed(bank.live), retention.versions), *_within_rollbacks(bank, retention.rollbacks)}
    lent, now = _lent(store, bank), datetime.now(UTC)
    for number, version in bank.live.items():
        if number not in kept and not version.share_id and version.manifest_id not in lent:
            age = now - datetime.fromisoformat(version.created_at)
            if not retention.days or age.total_seconds() >= retention.days * _DAY_SECONDS:
                yield number


def _within_rollbacks(bank: Bank, rollbacks: int) -> Iterator[int]:
    """What each tag points at, and would point at after each rollback. A rollback also brings a removed tag back."""
    for moves in bank.moves.values():
        turn, left = len(moves), rollbacks
        while turn and left >= 0:
            yield moves[turn - 1].version
            turn, left = moves[turn - 1].undo, left - 1


def _lent(store: Store, bank: Bank) -> set[str]:
    """The manifest ids of the versions of which a share stands, or may be under way."""
    borrowers = {where: read_bank(store, *where) for where in {share.bank for _, share in bank.loans} if where}
    return {lender for lender, share in bank.loans if not share.bank or share.id not in borrowers[share.bank].ended}
