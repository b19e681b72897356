"""Publishes a change to a version, so that one made by someone else in the meantime is never lost."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from rlc_builder.teaching.edits import fitted_part, graft, rows_of, select, taught_rows
from rlc_client import BankClient, LocalBank
from rlc_proto.address import LATEST, Address, check_tag
from rlc_proto.contents import Contents
from rlc_proto.errors import BankNotFound, Conflict
from rlc_proto.manifest import Manifest

_TRIES = 16

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Revision:
    """`start` is what `address` meant, or None for a new bank.

    `seen` holds what each label meant then that the change rests on, or will move: the address's own, and the
    `tags` or, without any, "latest".
    """

    address: Address
    tags: Sequence[str]
    start: Contents | None
    seen: dict[str, int]

    @classmethod
    def begin(cls, service: BankClient, address: str, tags: Sequence[str] = (), or_new: bool = False) -> Self:
        parsed, tags = Address.parse(address), [check_tag(tag) for tag in tags]
        own = [] if isinstance(parsed.version, int) else [parsed.version]
        labels = [*own, *(tags or [LATEST])]
        try:
            manifest = service.manifest(address)
        except BankNotFound:
            if not (or_new and own) or _meanings(service, parsed.bank, [LATEST])[LATEST]:
                raise
            _log.info("There is no bank %s yet, so this starts one", parsed.bank)
            return cls(parsed, [tag for tag in (*tags, *own) if tag != LATEST], None, dict.fromkeys(labels, 0))
        seen = _meanings(service, _bank_of(manifest), labels) | dict.fromkeys(own, manifest.version)
        for label in tags or [LATEST]:
            if seen[label] > manifest.version:
                _log.warning(
                    "warning: %s is version %d, and what that has beyond %s is not carried over",
                    *(label, seen[label], manifest.address),
                )
        return cls(parsed, tags, service.download(manifest.address), seen)

    def publish(self, service: BankClient, start: Contents, change: Callable[[Contents], Contents]) -> Manifest:
        """What `change` makes of `start` or, if a label has moved since, of the version that it has moved to."""
        base, seen, bank = start, self.seen, f"{start.manifest.model}/{start.manifest.layer}/{self.address.name}"
        for _ in range(_TRIES):
            try:
                return service.publish(change(base), self.address.name, tags=self.tags, expect=seen)
            except Conflict:
                now = _meanings(service, bank, seen)
            moved = {label: number for label, number in now.items() if number != seen[label]}
            if len(targets := set(moved.values())) == 1 and 0 not in targets:
                head = service.download(f"{bank}:{targets.pop()}")
                if not _can_follow(base, head, self.address.version in moved):
                    break
                _log.info("%s was published in the meantime; going on from that", head.manifest.address)
                base, seen = head, now
        raise Conflict(f"bank {bank} was changed in another way in the meantime; nothing is published, so run it again")


def publish_refit(
    service: BankClient, child: Contents, name: str, tags: Sequence[str], parent: Contents, label: int | str
) -> Manifest:
    """Publishes a `child` that took long to make, with what the `parent`'s `label` was taught in the meantime."""
    if not (isinstance(label, str) and parent.manifest.skills):
        return service.publish(child, name, tags=tags)
    bank = _bank_of(parent.manifest)
    for _ in range(_TRIES):
        seen = _meanings(service, bank, [label])
        moved = seen[label] not in (0, parent.manifest.version)
        whole = _caught_up(child, parent, service.download(f"{bank}:{seen[label]}")) if moved else child
        with suppress(Conflict):
            expect = seen if _bank_of(child.manifest.replace(name=name)) == bank else None
            return service.publish(whole, name, tags=tags, expect=expect)
    _log.warning("warning: %s:%s keeps moving; this version lacks what came after version %d", bank, label, seen[label])
    return service.publish(whole, name, tags=tags)


def _caught_up(child: Contents, parent: Contents, head: Contents) -> Contents:
    """Taught entries are told apart by their values."""
    ours, theirs = (
        {each.entries.process[row].tobytes(): row for row in np.flatnonzero(taught_rows(each)).tolist()}
        for each in (parent, head)
    )
    new = np.isin(np.arange(len(head.entries)), [row for value, row in theirs.items() if value not in ours])
    held = {head.entries.evidence[row].problem for row in theirs.values()}
    gone = {parent.entries.evidence[row].problem for row in ours.values()} - held - {""}
    if gone and head.manifest.origin.keys() & {"taught", "forgotten"}:  # another build has not forgotten them
        child = select(child, ~(rows_of(child, gone) & taught_rows(child)))
    if not new.any():
        return child
    places = {(each.model, each.layer, each.system_prompt) for each in (child.manifest, head.manifest)}
    if child.manifest.skills and len(places) == 1:
        _log.info("Keeping what %s was taught in the meantime", head.manifest.address)
        return graft(child, select(head, new))
    _log.warning("warning: %s was taught more in the meantime, which this version lacks", head.manifest.address)
    return child


def _bank_of(manifest: Manifest) -> str:
    return manifest.address.rpartition(":")[0]


def _meanings(service: BankClient, bank: str, labels: Iterable[str]) -> dict[str, int]:
    def meaning(label: str) -> int:
        try:
            return service.manifest(f"{bank}:{label}").version
        except BankNotFound:
            return 0

    return {label: meaning(label) for label in labels}


def _can_follow(base: Contents, head: Contents, asked_for: bool) -> bool:
    """Taught entries stand on their own, in any version with skills. One not `asked_for` may differ only in those."""
    stepwise = {bool(each.manifest.entries) and not each.manifest.skills for each in (base, head)}
    if base.manifest.system_prompt != head.manifest.system_prompt or len(stepwise) > 1:
        return False
    return asked_for or len({LocalBank(fitted_part(each)).manifest.content_hash for each in (base, head)}) == 1
