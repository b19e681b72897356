"""Which bank an address means, when several namespaces have its name.

A refit may move a bank to another layer of its model. Each layer has its own numbers and tags, so an address without
a layer means the layer at which the tag was set last. Between models, nothing is chosen.
"""

from collections.abc import Mapping, Sequence

from rlc_bank.log import read_banks
from rlc_bank.records import Bank, Move, Visible
from rlc_bank.stores import Store
from rlc_bank.tags import Tag
from rlc_proto.address import LATEST, Address
from rlc_proto.errors import BankNotFound, Conflict, InvalidInput


def find_bank(store: Store, address: Address, visible: Visible) -> Bank:
    banks = [bank for bank in read_banks(store, address.name) if bank.live and visible(bank.model, bank.layer)]
    others, label = _listed(banks), address.version
    banks = [bank for bank in banks if address.model in (None, bank.model) and address.layer in (None, bank.layer)]
    if isinstance(label, int):
        if address.model:  # a deleted version counts, so that a number never comes to mean another layer's
            banks = [bank for bank in banks if label in bank.versions] or banks[:1]
    else:
        known = [bank for bank in banks if _last_move(bank, label)]
        banks = [bank for bank in banks if bank.meaning(label)] or known or banks
        if len({bank.model for bank in banks}) == 1:
            banks = [max(banks, key=lambda bank: _since(bank, label))]
    if len(banks) > 1:
        raise InvalidInput(f"bank {address.name} is ambiguous; give one of {_listed(banks)}")
    if not banks:
        hint = f"there is {others}" if others else "`rlc-bank list` shows what there is"
        raise BankNotFound(f"no bank {address.bank}; {hint}")
    return banks[0]


def other_layers(store: Store, bank: Bank, label: str) -> list[Bank]:
    """The model's other banks of this name in which the label means a version."""
    found = read_banks(store, bank.name)
    return [each for each in found if each.model == bank.model and each.layer != bank.layer and each.meaning(label)]


def holder(banks: Sequence[Bank], label: str) -> Bank | None:
    """Of one model's banks, the one in which the label was set last."""
    return max((bank for bank in banks if bank.meaning(label)), key=lambda bank: _since(bank, label), default=None)


def check_expected(store: Store, bank: Bank, expect: Mapping[str, int]) -> None:
    """Raises Conflict unless each label means its number in this bank, or nothing for 0.

    A key of the form LAYER/LABEL is about all of the model's layers: the label must have been set last at that one.
    """
    for key, number in expect.items():
        layer, _, label = key.rpartition("/")
        found = (holder([bank, *other_layers(store, bank, label)], label) if layer else None) or bank
        now = found.meaning(label)
        if now != number or (number and layer not in ("", str(found.layer))):
            wanted = f"{number}{f' at layer {layer:.16}' * bool(layer)}" if number else "nothing"
            raise Conflict(f"{found}:{label:.128} means {now or 'nothing'} now, not {wanted}")


def set_tag(store: Store, bank: Bank, tag: str, actor: str, number: int, expect: int | None) -> None:
    """Setting a tag where it already points still takes it back from another layer."""
    last = holder([bank, *other_layers(store, bank, tag)], tag)
    Tag(store, bank, tag, actor).set(number, expect, again=last is not None and last is not bank)


def roll_back_tag(store: Store, bank: Bank, address: Address, actor: str, expect: int | None, visible: Visible) -> str:
    """Returns the address of the version that the tag has gone back to, which may be at the layer that it came from."""
    tag = str(address.version)
    others = other_layers(store, bank, tag) if address.layer is None else []
    returning = any(visible(each.model, each.layer) for each in others) and bool(bank.target(tag))
    number = Tag(store, bank, tag, actor).roll_back(expect, or_remove=returning)
    return str(Address(bank.name, tag, bank.model)) if returning else f"{bank}:{number}"


def remove_tag(store: Store, bank: Bank, address: Address, actor: str, expect: int | None, visible: Visible) -> None:
    """An address without a layer loses the tag at every layer, or its hosts would go back to an older version."""
    tag = str(address.version)
    if address.layer is None and expect in (None, bank.target(tag)):
        for other in other_layers(store, bank, tag):
            if visible(other.model, other.layer):
                Tag(store, other, tag, actor).remove()
    Tag(store, bank, tag, actor).remove(expect)  # last, so that a rollback brings this one back


def _since(bank: Bank, label: str) -> tuple[str, int]:
    """When the label got its meaning. A rollback restores the time too. Older data has whole seconds, and may tie."""
    if label == LATEST:
        return bank.resolve(label).created_at, bank.layer
    move = _last_move(bank, label)
    return (move.since or move.moved_at if move else ""), bank.layer


def _last_move(bank: Bank, tag: str) -> Move | None:
    return bank.moves[tag][-1] if tag in bank.moves else None


def _listed(banks: Sequence[Bank]) -> str:
    return ", ".join(sorted(map(str, banks))[:20])
