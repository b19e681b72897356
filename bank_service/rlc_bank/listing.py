"""One page of the catalog's versions."""

from bisect import bisect_right
from collections.abc import Iterator

from rlc_bank.log import read_all_banks, read_banks
from rlc_bank.records import Bank, Version, Visible
from rlc_bank.stores import Store
from rlc_proto.address import check_name, listing_position


def listed(store: Store, model: str, name: str, after: str, visible: Visible) -> Iterator[tuple[Bank, Version]]:
    """The live versions that come after this address, by model, layer, name and number. The store is read at once."""
    start = listing_position(after)
    banks = read_banks(store, check_name(name)) if name else read_all_banks(store)
    wanted = [b for b in banks if model in ("", b.model) and b.where >= start[:3] and visible(b.model, b.layer)]

    def versions() -> Iterator[tuple[Bank, Version]]:
        for bank in sorted(wanted, key=lambda bank: bank.where):
            numbers = list(bank.live)
            first = bisect_right(numbers, start[3]) if bank.where == start[:3] else 0
            yield from ((bank, bank.live[number]) for number in numbers[first:])

    return versions()
