"""Finding a bank whose log differs between the copies of a replicated Qdrant, as format 3 could leave it."""

from dataclasses import dataclass

from rlc_bank.pages import before_the_log, in_the_log, log_scope, old_scope
from rlc_bank.records import Bank, Change, Record
from rlc_bank.stores import Store


@dataclass(frozen=True)
class Comparison:
    start: list[Change]
    """The state that the log starts from."""
    logs: list[dict[int, Record]]
    """The records by turn, as each node that answered holds them."""
    differs_at: int
    """The first turn at which the copies differ, or 0."""
    compared_all: bool
    """Whether every copy was compared with the others."""
    read_all: bool
    """Whether `logs` has every copy's records, which takes the URL of every node."""


def compare_copies(store: Store, bank: Bank) -> Comparison:
    """`bank` must have been read just before. Its last record and any later ones may still be on their way."""
    where, copies = bank.where, store.scan_copies([old_scope(bank.name), log_scope(bank.where)])
    logs, disputed = [in_the_log(where, view) for view in copies.views], in_the_log(where, copies.disputed)

    def same_everywhere(turn: int) -> bool:
        return turn not in disputed and all(turn in log and log[turn].id == logs[0][turn].id for log in logs)

    repaired = max((t for t, record in logs[0].items() if record.change.repaired and same_everywhere(t)), default=0)
    unvoted = [turn for log in logs for turn, record in log.items() if not record.voted]
    turns = range(repaired + 1, max([bank.turn - 1, *unvoted]) + 1)
    differs_at = next((turn for turn in turns if not same_everywhere(turn)), 0)
    start = before_the_log(where, (payload for view in copies.views for payload in view))
    return Comparison(start, logs, differs_at, copies.compared_all, copies.read_all)


def fork_message(bank: Bank, turn: int) -> str:
    return (
        f"Qdrant's copies of bank {bank} differ from record {turn} of its log on, after a write that an older release "
        "was refused; `rlc-bank verify --repair` keeps the versions of all copies"
    )
