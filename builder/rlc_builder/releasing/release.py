"""Publishes a version so that it keeps what others did to its bank, or raises Conflict."""

import logging
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from rlc_builder.releasing.changes import Changes, Reteach
from rlc_client import BankClient
from rlc_client.banks.differences import Remainder
from rlc_client.banks.labels import (
    address_of,
    common_ancestor,
    condition,
    descends,
    holder_of,
    label_of,
    move_tag,
    tell_layer,
)
from rlc_proto.address import LATEST, Address, check_name, check_tag
from rlc_proto.bankfile import write_bank_file
from rlc_proto.contents import Contents
from rlc_proto.differences import Outline
from rlc_proto.errors import BankNotFound, Conflict, InvalidInput, RlcError
from rlc_proto.inventory import Inventory
from rlc_proto.manifest import Manifest

Holders = Mapping[Address, Manifest | None]
"""The version that each label means."""

_TRIES = 16

_log = logging.getLogger(__name__)


@dataclass
class Release:
    """One version on its way into the bank `name`. Begin it before the work, and publish with it afterwards.

    It watches the `source` label, by which its `parent` was asked for, and the labels that it will take over: the
    `tags` or, without any, "latest". `seen` holds what they meant at the start. The version gets what their holders
    were taught, loses what they forgot, and is stored only if none of them has moved again. Unless it `moves_tags`,
    it is made ready for them, but they stay where they are.
    """

    name: str
    tags: Sequence[str] = ()
    parent: Manifest | None = None
    source: Address | None = None
    drop_fixes: bool = False
    seen: dict[Address, Manifest | None] = field(default_factory=dict)
    _downloads: dict[str, Inventory] = field(default_factory=dict, repr=False)
    moves_tags: bool = True

    @classmethod
    def begin(
        cls,
        service: BankClient,
        address: str | None = None,
        name: str | None = None,
        tags: Sequence[str] = (),
        *,
        model: str | None = None,
        to_model: str | None = None,
        drop_fixes: bool = False,
    ) -> Self:
        """`address` is the parent's, if there is one; a short one is looked for among `model`'s banks first.

        The version is for `to_model`, or else the parent's model, or else `model`. With `drop_fixes`, it has none of
        the fixes that the versions which it replaces have now.
        """
        if isinstance(tags, str):
            raise InvalidInput(f"tags must be a list; for one tag, pass [{tags!r}]")
        asked = Address.parse(address or check_name(name or ""))
        release = cls(check_name(name or asked.name), [check_tag(tag) for tag in tags], drop_fixes=drop_fixes)
        if address:
            parent = release.parent = service.manifest(address, model=model)
            if isinstance(asked.version, str):
                release.source = Address(parent.name, asked.version, parent.model, asked.layer)
                release.seen[release.source] = parent
        if target := to_model or (release.parent.model if release.parent else model):
            release._watch(service, target)
        return release

    def download(self, service: BankClient) -> Contents:
        """The parent."""
        assert self.parent
        return self._inventory(service, self.parent).bank

    def check(self, service: BankClient, manifests: Sequence[Manifest]) -> None:
        """Raises before the work what publishing would raise after it. The result will be like one of `manifests`."""
        for manifest in manifests:
            service.check_upload(manifest.replace(name=self.name))
        if self.drop_fixes or any(each.format > 1 for each in manifests):
            return
        for label, holder in self.seen.items():
            if holder and holder.taught and label.version in self.tags and label.name == self.name:
                raise Conflict(
                    f"tag {label.version} has taught fixes, in {holder.address}, which a bank without skills can't "
                    "hold; use the default recipe, or give --drop-fixes"
                )

    def publish(
        self, service: BankClient, child: Contents, reteach: Reteach | None = None, rescue: Path | None = None
    ) -> Manifest:
        """Publishes a version that was built or refitted. Without `reteach`, fixes can only be copied.

        On a Conflict, the work is kept as a bank file in the folder `rescue`.
        """
        try:
            return self._run(service, child, reteach)
        except Conflict as error:
            if not rescue:
                raise
            path = rescue / f"{self.name}-{uuid.uuid4().hex[:8]}.safetensors"
            try:
                write_bank_file(path, child.manifest, child.parts())
            except (OSError, RlcError):
                raise error from None
            raise Conflict(f"{error}. Nothing is published; the result is in {path}, for `rlc-bank import`") from None

    def edit(
        self,
        service: BankClient,
        start: Contents,
        change: Callable[[Contents], Contents],
        reteach: Reteach | None = None,
    ) -> Manifest:
        """Publishes what `change` makes of `start` or, if its label has moved since, of the version there now."""
        return self._run(service, start, reteach, change)

    def remove(self, service: BankClient, remainder: Callable[[Manifest, Outline], Remainder]) -> Manifest | None:
        """Publishes the parent without some entries, and downloads nothing. Only `edit` can catch up with others' work.

        So it returns None, with nothing done, if a tag holds another version, a label moves, or the service is old.
        """
        assert self.parent
        if self.tags and any(each and each.address != self.parent.address for each in self.seen.values()):
            return None
        if not (outline := service.outline(self.parent)):
            return None
        expect = dict[str, int]()
        for label, holder in self.seen.items():
            expect |= condition(service, label, holder, self.parent)
        try:
            stored = service.publish_remainder(remainder(self.parent, outline), tags=self.tags, expect=expect)
        except (BankNotFound, Conflict):
            return None
        self._warn_of_latest(service, self.seen, self.parent.model)
        return stored

    def adopt(self, service: BankClient, stored: Manifest, reteach: Reteach | None = None) -> Manifest:
        """Gives the tags to a version that was just merged or shared without them, or to a child that is caught up."""
        self._watch(service, stored.model)
        self._warn_of_latest(service, self.seen, stored.model)
        now = self._look(service)
        others = {label: holder for label, holder in now.items() if address_of(holder) != stored.address}
        seen = {label: self.seen[label] for label in others}
        strangers = any(each and each.address != address_of(self.parent) for each in seen.values())
        try:
            if self.drop_fixes or others != seen or strangers:
                bank = self._inventory(service, stored).bank
                if (whole := self._caught_up(service, bank, seen, others, reteach, first=True)) is not bank:
                    return self._run(service, whole, reteach, caught_up=now)
            for tag in self.tags if self.moves_tags else ():
                stored = move_tag(service, stored, tag, now[label_of(stored.model, self.name, tag)])
        except Conflict as error:
            raise Conflict(f"{stored.address} is stored, but not tagged: {error}") from None
        return stored

    def left_behind(self, service: BankClient, stored: Manifest) -> dict[str, int]:
        """For a version that was stored as it is: how many taught entries of each earlier holder it lacks."""
        holders = (each for each in self.seen.values() if each and each.taught)
        lacking = {e.address: self._inventory(service, e).new_to(self._inventory(service, stored)) for e in holders}
        return {address: int(rows.sum()) for address, rows in lacking.items() if rows.any()}

    def _run(
        self,
        service: BankClient,
        bank: Contents,
        reteach: Reteach | None,
        change: Callable[[Contents], Contents] | None = None,
        caught_up: Holders | None = None,
    ) -> Manifest:
        self._watch(service, bank.manifest.model)
        seen, first, untouched = dict(caught_up or self.seen), caught_up is None, True
        tags = self.tags if self.moves_tags else ()
        for _ in range(_TRIES):
            now = self._look(service)
            if change and untouched:
                bank, seen = self._rebased(service, bank, seen, now)
            if first:
                self._warn_of_latest(service, self.seen, bank.manifest.model)
            whole = self._caught_up(service, bank, seen, now, reteach, first, editing=bool(change))
            bank, seen, first, untouched = whole, dict(now), False, untouched and whole is bank
            made = change(bank) if change else bank
            named, expect = made.manifest.replace(name=self.name), dict[str, int]()
            for label, holder in now.items():
                expect |= condition(service, label, holder, named)
            try:
                stored = service.publish(made, self.name, tags=tags, expect=expect)
            except Conflict as error:
                refusal = error
                continue
            for tag in tags:
                tell_layer(tag, now[label_of(stored.model, self.name, tag)], stored)
            return stored
        raise Conflict(f"bank {self.name} changed {_TRIES} times during publishing ({refusal}); run it again")

    def _watch(self, service: BankClient, model: str) -> None:
        for label in self._targets(model):
            if label not in self.seen:
                self.seen[label] = holder_of(service, label)

    def _targets(self, model: str) -> list[Address]:
        return [label_of(model, self.name, label) for label in self.tags or [LATEST]]

    def _look(self, service: BankClient) -> Holders:
        return {label: holder_of(service, label) for label in self.seen}

    def _inventory(self, service: BankClient, version: Manifest) -> Inventory:
        if version.address not in self._downloads:
            self._downloads[version.address] = Inventory(service.download(version.address))
        return self._downloads[version.address]

    def _is_own(self, label: Address) -> bool:
        """Whether the command named this label as its source, and moves no other."""
        source = self.source
        same = source and (source.model, source.name, source.version) == (label.model, label.name, label.version)
        return bool(same and label.name == self.name and (not self.tags or label.version in self.tags))

    def _rebased(
        self, service: BankClient, start: Contents, seen: Holders, now: Holders
    ) -> tuple[Contents, dict[Address, Manifest | None]]:
        """An edit goes on from the version that has taken the place of its start, which then is its parent."""
        at = start.manifest.address if start.manifest.version else "nothing"
        moved = {label: each for label, each in now.items() if each and address_of(seen[label]) == at != each.address}
        if len({each.address for each in moved.values()}) != 1:
            return start, dict(seen)
        head = self._inventory(service, next(iter(moved.values())))
        manifest = head.bank.manifest
        edited = manifest.origin.keys() & {"taught", "forgotten"} and head.has_fit_of(Inventory(start))
        if not (edited or any(map(self._is_own, moved))):
            if any(label.version == LATEST for label in moved):
                raise Conflict(f"{manifest.address} was published in the meantime; nothing is changed, so run it again")
            return start, dict(seen)
        _log.info("The bank has moved to %s in the meantime; going on from that", manifest.address)
        return head.bank, {**seen, **moved}

    def _caught_up(
        self,
        service: BankClient,
        bank: Contents,
        seen: Holders,
        now: Holders,
        reteach: Reteach | None,
        first: bool,
        editing: bool = False,
    ) -> Contents:
        """With what the labels' holders did since `seen` and, the `first` time, before that."""
        targets, own = self._targets(bank.manifest.model), Inventory(bank)
        needed, optional = Changes(), Changes()
        for label, after in now.items():
            before = seen[label]
            # A mere "latest" is never a reason to refuse: nobody asked for it, and its version stays.
            replacing = label in targets and (bool(self.tags) or self._is_own(label))
            binding = replacing or (editing and label == self.source)
            changes = needed if binding else optional
            if address_of(before) != address_of(after):
                self._note_move(service, changes, label, before, after, binding)
            if not (first and before and label in targets):
                continue
            if self.drop_fixes:
                if before.taught:
                    _log.info("The fixes of %s are dropped, as asked", before.address)
                    needed.untaught |= self._inventory(service, before).about(taught=True)
            elif after and (self.tags or not self.parent):
                self._note_lead(service, changes, own, before, after)
        needed.untaught |= optional.untaught
        needed.unfitted |= optional.unfitted
        try:
            bank = needed.applied_to(bank, reteach)
        except Conflict as error:
            advice = "run it again" if editing else "to publish without those fixes, run it again with --drop-fixes"
            raise Conflict(f"{error}; {advice}") from None
        try:
            return Changes(needed.untaught, added=optional.added, carried=needed.carried).applied_to(bank, reteach)
        except Conflict as error:
            _log.warning("warning: %s, so this version lacks them", error)
            return bank

    def _note_move(
        self,
        service: BankClient,
        changes: Changes,
        label: Address,
        before: Manifest | None,
        after: Manifest | None,
        binding: bool,
    ) -> None:
        """What happened to a label while the work was done."""
        moved = f"{label.name}:{label.version} was moved from {address_of(before)} to {address_of(after)} meanwhile"
        if not after:
            if binding:
                raise Conflict(f"{moved}; run it again")
            return
        new = self._inventory(service, after)
        try:
            old = self._inventory(service, before) if before else Inventory(new.bank.derive(new.bank.entries.take([])))
        except BankNotFound:
            if binding:
                raise Conflict(f"{moved}, and the first is deleted; run it again") from None
            changes.added.append((new, new.is_taught))
            return
        same_fit = new.has_fit_of(old)
        if binding and not same_fit:
            raise Conflict(f"{moved}, which differs by more than teaching and forgetting; run it again")
        if before:
            onward = descends(service, after, before)
            # "latest" may pass to a sibling, which has not forgotten what it never had.
            if onward or label.version != LATEST or descends(service, before, after):
                changes.note_removals(old, new, related=same_fit or onward)
        changes.added.append((new, new.new_to(old, exactly=same_fit)))

    def _note_lead(
        self, service: BankClient, changes: Changes, own: Inventory, before: Manifest, after: Manifest
    ) -> None:
        """What a label's holder had done, before the work began, that the parent knows nothing of."""
        ancestor = common_ancestor(service, self.parent, before) if self.parent else None
        if address_of(ancestor) == before.address or not (ancestor or after.taught):
            return
        new = self._inventory(service, after)
        rows = new.new_to(own)
        if ancestor:
            old = self._inventory(service, ancestor)
            changes.note_removals(old, new, related=True)
            rows &= new.new_to(old)
        changes.added.append((new, rows))

    def _warn_of_latest(self, service: BankClient, seen: Holders, model: str) -> None:
        """A child of an older version, with no tag, is a branch that was asked for."""
        newest = seen.get(label_of(model, self.name, LATEST))
        if self.tags or self.drop_fixes or not (self.parent and newest):
            return
        if (newest.taught or "forgotten" in newest.origin) and not descends(service, self.parent, newest):
            _log.warning(
                "warning: the newest version is %s, and what that has beyond %s is not carried over",
                *(newest.address, self.parent.address),
            )
