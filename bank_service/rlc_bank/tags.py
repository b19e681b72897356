"""Moving tags. A move is a change in the bank's log, as a deletion is, so each is decided knowing of the other."""

from collections.abc import Callable
from dataclasses import replace

from rlc_bank.changes import commit, is_being_deleted
from rlc_bank.records import Bank, Change, Move, now
from rlc_bank.stores import Store
from rlc_proto.address import check_tag
from rlc_proto.errors import BankNotFound, Conflict


def next_move(bank: Bank, tag: str, number: int, actor: str) -> Move:
    """The move that points a tag at this number, or removes it for 0."""
    moves = bank.moves.get(tag, [])
    undo = 0 if not moves else moves[-1].turn if moves[-1].version else moves[-1].undo  # when it last pointed somewhere
    action = "set" if number else "remove"
    at = now()
    return Move(bank.model, bank.layer, bank.name, tag, len(moves) + 1, number, undo, action, at, actor, at)


class Tag:
    """One tag of one bank, moved on behalf of `actor`. `expect` is the number it must point at first, 0 for none."""

    def __init__(self, store: Store, bank: Bank, name: str, actor: str) -> None:
        self._store = store
        self._bank = bank
        self._name = check_tag(name)
        self._actor = actor

    def history(self) -> list[Move]:
        if self._name not in self._bank.moves:
            raise BankNotFound(f"bank {self._bank} has no tag {self._name}")
        return self._bank.moves[self._name]

    def set(self, number: int, expect: int | None = None, again: bool = False) -> None:
        """With `again`, a move is recorded even if the tag points there already."""
        self._move(expect, lambda bank: next_move(bank, self._name, bank.resolve(number).number, self._actor), again)

    def remove(self, expect: int | None = None) -> None:
        self.history()
        self._move(expect, lambda bank: next_move(bank, self._name, 0, self._actor))

    def roll_back(self, expect: int | None = None, or_remove: bool = False) -> int:
        """Returns the number that it goes back to. With `or_remove`, undoing its first move removes it, and gives 0."""

        def earlier(bank: Bank) -> Move:
            moves = self.history()
            if not moves[-1].undo and or_remove:
                return replace(next_move(bank, self._name, 0, self._actor), undo=0, action="rollback", since="0")
            if not moves[-1].undo:
                raise Conflict(f"tag {bank}:{self._name} has no earlier version to go back to")
            move = moves[moves[-1].undo - 1]
            if move.version not in bank.live:
                raise Conflict(f"can't roll back to version {move.version}, which was deleted; set the tag instead")
            back = next_move(bank, self._name, move.version, self._actor)
            return replace(back, undo=move.undo, action="rollback", since=move.since or move.moved_at)

        return self._move(expect, earlier, again=True)

    def _move(self, expect: int | None, choose: Callable[[Bank], Move], again: bool = False) -> int:
        def decide(bank: Bank) -> Change:
            self._bank, current = bank, bank.target(self._name)
            if expect is not None and current != expect:
                raise Conflict(
                    f"tag {bank}:{self._name} points at {current or 'nothing'}, not at {expect or 'nothing'}"
                )
            move = choose(bank)
            if move.version and is_being_deleted(self._store, bank.versions[move.version]):
                raise BankNotFound(f"version {bank}:{move.version} was deleted")
            # Even with nothing to move there is a change to win: the tag may be in place only in an old read.
            return Change() if move.version == current and not again else Change(moves=[move])

        return commit(self._store, self._bank, decide).target(self._name)
