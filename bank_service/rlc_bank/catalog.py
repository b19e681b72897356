"""Versions: publishing them whole, sharing, reading and deleting them."""

import dataclasses
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial

from rlc_bank.changes import FORMAT as FORMAT
from rlc_bank.changes import Forked, check_format, commit, is_being_deleted, raise_format
from rlc_bank.collector import Collector, seal
from rlc_bank.deleting import Deleter
from rlc_bank.loading import Gathering
from rlc_bank.log import read_all_banks, read_bank
from rlc_bank.names import check_expected
from rlc_bank.outlines import Outlines
from rlc_bank.reading import Description, Reader
from rlc_bank.records import Bank, Change, Holder, Version, Visible, now
from rlc_bank.shares import SCOPE, Share
from rlc_bank.stores import Content, Store
from rlc_bank.tags import next_move
from rlc_bank.uploads import Base, BaseGone, Upload, lease
from rlc_proto.address import check_name, check_tag
from rlc_proto.differences import Change as ContentChange
from rlc_proto.errors import BankNotFound, Conflict, DamagedBank, InvalidInput, RlcError, ServiceUnavailable
from rlc_proto.limits import MAX_MANIFEST_BYTES, MAX_NAME_LENGTH
from rlc_proto.manifest import Evaluation, Manifest
from rlc_proto.retention import Retention

LEASE_SECONDS = 3600.0
"""Unpublished content that another replica has not touched for this long is abandoned by the next sweep."""


class Catalog(Reader):
    """It holds no state but what it has read of immutable records, so any number may share one store."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.outlines = Outlines(self)
        self.on_freed: list[Callable[[str], None]] = []
        """Each is told the id of every content that this catalog frees."""
        self._uploading: set[str] = set()
        self._deleter = Deleter(self, partial(Collector, self, self._under_way, self._tell_freed))
        check_format(store)

    def banks(self, visible: Visible) -> list[Bank]:
        banks = (bank for bank in read_all_banks(self.store) if bank.versions and visible(bank.model, bank.layer))
        return sorted(banks, key=lambda bank: (bank.model, bank.layer, bank.name))

    def built_for(self, model: str, visible: Visible) -> Manifest | None:
        """The newest version that tells this model's shape. A shared one has only its sharer's word for it."""
        versions = [version for bank in self.banks(visible) if bank.model == model for version in bank.live.values()]
        for version in sorted(versions, key=lambda version: version.created_at, reverse=True):
            with suppress(DamagedBank):  # deleted since the scan
                if not (manifest := self.manifest(version)).shared_from:
                    return manifest
        return None

    def is_live(self, version: Version) -> bool:
        """False once it is deleted, or its number has other content."""
        found = read_bank(self.store, version.model, version.layer, version.name).live.get(version.number)
        return (
            found is not None and found.manifest_id == version.manifest_id and not is_being_deleted(self.store, found)
        )

    def is_damaged(self, version: Version) -> bool:
        """Whether a read has failed in any content that it uses. No new version is built on such a one."""
        return any(self.store.get_many([f"damaged/{each}" for each in self.described(version).layout.points]))

    def note_damage(self, version: Version) -> None:
        """For a version that could not be read, unless that was because it had just been deleted."""
        with suppress(RlcError):
            for content_id in self.described(version).layout.points if self.is_live(version) else ():
                self.store.put(f"damaged/{content_id}", "damaged", {"found_in": version.address})

    def describe(self, version: Version, bank: Bank | None = None) -> Manifest:
        """The manifest with its tags and evaluation."""
        bank = bank or read_bank(self.store, version.model, version.layer, version.name)
        if is_being_deleted(self.store, version):
            raise BankNotFound(f"version {version.address} was deleted")
        recorded = self.store.get(f"evaluation/{version.address}")
        current = {"tags": tuple(bank.tags(version.number)), "evaluation": recorded and Evaluation.of(**recorded)}
        return self.manifest(version).model_copy(update=current)

    def set_evaluation(self, version: Version, evaluation: Evaluation) -> None:
        _check_size("the evaluation", evaluation.model_dump_json())
        self.store.put(f"evaluation/{version.address}", "evaluations", evaluation.model_dump())

    def publish(
        self,
        manifest: Manifest,
        parts: Iterable[ContentChange],
        tags: Sequence[str] = (),
        upload_id: str = "",
        actor: str = "",
        expect: Mapping[str, int] | None = None,
        base: Base | None = None,
        gathering: Gathering | None = None,
    ) -> Version:
        """Writes what `base` lacks of the content under a random id, and only then claims a number for it.

        Conflict unless each label in `expect` means that number when the claim is made, or nothing for 0.
        """
        _check_request(manifest, tags, upload_id)
        upload = Upload(self, self.outlines, manifest, base, gathering)
        content, holder = upload.content, Holder(upload.content.id, (manifest.model, manifest.layer, manifest.name))
        with self._sparing(content.id):
            try:
                whole = upload.write(parts)
            except BaseException as error:
                self._try_to_free(content)
                if base and isinstance(error, DamagedBank) and not self.is_live(base.version):
                    raise BaseGone(base.version.address) from None
                raise
            lender = base.version if base and upload.borrows else None
            loan = lender is not None and lender.holder.bank != holder.bank
            give_up = (
                partial(self._try_to_withdraw, holder, content.id) if loan else partial(self._try_to_free, content)
            )
            draft = _draft(whole, content.id, upload_id, borrows=upload.borrows)
            # Should a write fail from here on, it may have taken effect all the same: only a sweep can tell.
            try:
                if lender and loan:
                    self._lend(lender, holder, BaseGone(lender.address))
                version = self._claim(draft, tags, actor, expect, None if loan else lender)
            except (Conflict, BaseGone):
                give_up()
                raise
            if not version or version.content_id != content.id:
                give_up()
        return self._announce(version, whole.replace(evaluation=manifest.evaluation))

    def share(
        self, source: Version, manifest: Manifest, tags: Sequence[str] = (), upload_id: str = "", actor: str = ""
    ) -> Version:
        """Publishes `source`'s content, which is not copied, under a manifest of its own."""
        _check_request(manifest, tags, upload_id)
        described = dataclasses.replace(self.described(source), manifest=manifest)
        namespace = manifest.model, manifest.layer
        share = Share(uuid.uuid4().hex, source.content_id, source.name, manifest.name, time.time(), *namespace)
        gone = BankNotFound(f"version {source.address} was deleted or changed just now, or the catalog was restored")
        raise_format(self.store)
        with self._sparing(share.id):
            try:
                self.store.put(share.key, SCOPE, dataclasses.asdict(share))
                self.write_description(share.id, described)
                self._lend(source, share.holder, gone)
                draft = _draft(manifest, source.content_id, upload_id, share_id=share.id, borrows=source.borrows)
                version = self._claim(draft, tags, actor)
            except BaseException:
                self._try_to_withdraw(share.holder, share.content_id)
                raise
        if not version or version.share_id != share.id:
            self._try_to_withdraw(share.holder, share.content_id)
        return self._announce(version, manifest)

    def replace(self, old: Version, write: Callable[[Content], Description]) -> Version | None:
        """Gives a version's number to what `write` makes of it in a new content. None if it has changed meanwhile.

        What only the old one used stays until the next sweep.
        """
        content = self.described(old).content(uuid.uuid4().hex)
        with self._sparing(content.id):
            try:
                lease(self.store, content, self.manifest(old))
                self.write_description(content.id, described := write(content), derived=True)
            except BaseException:
                self._try_to_free(content)
                raise
            content_hash = described.manifest.content_hash
            new = dataclasses.replace(old, content_id=content.id, content_hash=content_hash, share_id="", borrows=True)

            def replacement(bank: Bank) -> Change | None:
                stands = self._stands(bank, old) and content.id not in bank.ended
                return Change(new, abandoned=old.manifest_id) if stands else None

            if not commit(self.store, Bank(old.model, old.layer, old.name), replacement).claimed(content.id):
                self._try_to_withdraw(new.holder, content.id)
                return None
        seal(self.store, content)
        return new

    def scrub(self, banks: Sequence[Bank]) -> None:
        """Frees all that no version uses, and has the store rewrite these banks' files without it."""
        (collector := self._collector).sweep()
        self.outlines.clear()
        if not collector.finished:
            raise ServiceUnavailable("some old entries can't be freed just now; try again, or see the service's log")
        contents: dict[str, Content] = {}
        for version in (each for bank in banks for each in read_bank(self.store, *bank.where).live.values()):
            with suppress(DamagedBank):  # deleted just now
                described = self.described(version)
                contents |= {each: described.content(each) for each in described.layout.points}
        for content in contents.values():
            self.store.scrub(content)

    @contextmanager
    def _sparing(self, holder_id: str) -> Iterator[None]:
        """Meanwhile, this catalog's sweeps leave the holder alone."""
        self._uploading.add(holder_id)
        try:
            yield
        finally:
            self._uploading.discard(holder_id)

    def _stands(self, bank: Bank, version: Version) -> bool:
        """Whether a change to this state of the bank may build on the version."""
        return bank.live.get(version.number) == version and not is_being_deleted(self.store, version)

    def _lend(self, source: Version, borrower: Holder, gone: RlcError) -> None:
        def loan(bank: Bank) -> Change:
            if not self._stands(bank, source):
                raise gone
            return Change(loan=(source.manifest_id, borrower))

        commit(self.store, Bank(source.model, source.layer, source.name), loan)

    def _claim(
        self,
        draft: Version,
        tags: Sequence[str],
        actor: str,
        expect: Mapping[str, int] | None = None,
        base: Version | None = None,
    ) -> Version | None:
        """The new version, or the one that its upload id made earlier. None if a sweep abandoned this one first.

        A `base` in the same bank must still be live, or else its points may have been freed.
        """

        def made(bank: Bank) -> Version | None:
            return bank.claimed(draft.manifest_id) or bank.uploaded(draft.upload_id)

        def claim(bank: Bank) -> Change | None:
            if earlier := made(bank):
                return _tags_of_a_retry(bank, earlier, draft, tags, actor)
            if draft.manifest_id in bank.ended:
                return None
            check_expected(self.store, bank, expect or {})
            if base and not self._stands(bank, base):
                raise BaseGone(base.address)
            version = dataclasses.replace(draft, number=bank.highest + 1, created_at=now())
            while self.store.get(version.key):  # the log can't vouch for a read of versions that are older than it
                version = dataclasses.replace(version, number=version.number + 1)
            return Change(version, [next_move(bank, tag, version.number, actor) for tag in dict.fromkeys(tags)])

        return made(commit(self.store, Bank(draft.model, draft.layer, draft.name), claim))

    def _announce(self, version: Version | None, manifest: Manifest) -> Version:
        """What follows a claim, and is done again by a retry."""
        if not version:
            raise ServiceUnavailable("the upload stood still for so long that it was collected; try again")
        if version.deleted or version.content_hash != manifest.content_hash:
            why = "was deleted since" if version.deleted else "has other content"
            raise Conflict(f"upload id {version.upload_id!r} already made {version.address}, which {why}")
        if not version.share_id:
            seal(self.store, Content(version.content_id, manifest.width, manifest.key_width))
        if evaluation := manifest.evaluation:
            self.set_evaluation(version, evaluation)
        return version

    def delete(self, bank: Bank, number: int, force: bool = False, actor: str = "") -> Version:
        return self._deleter.delete(bank.where, number, force, actor)

    def prune(self, bank: Bank, retention: Retention) -> list[Version]:
        """Deletes a batch of the versions that `retention` does not keep. Call it until it returns none."""
        return self._deleter.prune(bank.where, retention)

    def sweep(self) -> int:
        """Abandons stalled uploads and shares, and frees content that nothing holds. Returns how many it freed."""
        for bank in [] if self.store.exclusive else read_all_banks(self.store):
            with suppress(Forked, ServiceUnavailable):  # it needs every node
                self._deleter.finish(bank)
        return self._collector.sweep()

    @property
    def _collector(self) -> Collector:
        return Collector(self, self._under_way, self._tell_freed)

    def _tell_freed(self, content_id: str) -> None:
        for listener in self.on_freed:
            listener(content_id)

    def _under_way(self, holder: Holder) -> bool:
        """Only a guess, for sparing work in progress: if it is wrong, the holder's claim loses in the log."""
        elsewhere = not self.store.exclusive and time.time() - holder.started <= LEASE_SECONDS
        return elsewhere or holder.id in self._uploading

    def _try_to_free(self, content: Content) -> None:
        """For an upload's own publisher, who knows that no claim of it has won or is on its way."""
        with suppress(RlcError):  # the next sweep will
            self._collector.free(content)

    def _try_to_withdraw(self, holder: Holder, content_id: str) -> None:
        with suppress(RlcError):  # the next sweep will
            self._collector.withdraw(holder, content_id)


def _draft(manifest: Manifest, content_id: str, upload_id: str, *, share_id: str = "", borrows: bool) -> Version:
    """A version that has no number yet."""
    where, content = (
        (manifest.model, manifest.layer, manifest.name),
        (content_id, manifest.width, manifest.content_hash),
    )
    return Version(*where, 0, *content, now(), upload_id, False, share_id, borrows)


def _tags_of_a_retry(bank: Bank, version: Version, draft: Version, tags: Sequence[str], actor: str) -> Change | None:
    """Sets those that the first try did not. One that it set and somebody has moved since stays where it is."""
    if version.deleted or version.content_hash != draft.content_hash:
        return None
    unset = [tag for tag in dict.fromkeys(tags) if all(m.version != version.number for m in bank.moves.get(tag, ()))]
    return Change(moves=[next_move(bank, tag, version.number, actor) for tag in unset]) if unset else None


def _check_request(manifest: Manifest, tags: Sequence[str], upload_id: str) -> None:
    check_name(manifest.name)
    _check_size("the manifest", manifest.model_dump_json())
    for tag in tags:
        check_tag(tag)
    if len(upload_id) > MAX_NAME_LENGTH:
        raise InvalidInput(f"the upload id has {len(upload_id)} characters; the limit is {MAX_NAME_LENGTH}")


def _check_size(what: str, text: str) -> None:
    if len(text) > MAX_MANIFEST_BYTES:
        raise InvalidInput(f"{what} has {len(text)} bytes; the limit is {MAX_MANIFEST_BYTES}")
