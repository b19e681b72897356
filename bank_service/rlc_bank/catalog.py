"""Versions: publishing them whole, sharing, reading and deleting them."""

import dataclasses
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, partial

from rlc_bank.changes import FORMAT as FORMAT
from rlc_bank.changes import check_format, commit, raise_format
from rlc_bank.collector import Collector, seal
from rlc_bank.log import read_all_banks, read_bank
from rlc_bank.names import check_expected
from rlc_bank.records import Bank, Change, Holder, Version, Visible, now
from rlc_bank.shares import SCOPE, Share
from rlc_bank.stores import Content, Payload, Store
from rlc_bank.stores.points import DIRECTION, FIRST_PIECE, PointBlock
from rlc_bank.tags import next_move
from rlc_proto.address import check_name, check_tag
from rlc_proto.contents import BLOCK_BYTES, TENSORS, Audit, Entries, Part, Piece, in_order, pieces
from rlc_proto.errors import BankNotFound, Conflict, DamagedBank, InvalidInput, RlcError, ServiceUnavailable
from rlc_proto.limits import MAX_ATTACHMENT_BYTES, MAX_MANIFEST_BYTES, MAX_NAME_LENGTH
from rlc_proto.manifest import Evaluation, Evidence, Manifest
from rlc_proto.skills import Metric, metric_name

LEASE_SECONDS = 3600.0
"""Unpublished content that another replica has not touched for this long is abandoned by the next sweep."""

_POINTS_A_READ = 100


class Catalog:
    """It holds no state but what it has read of immutable records, so any number may share one store."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._uploading: set[str] = set()
        self._described = lru_cache(maxsize=64)(self._read_description)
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
        return found is not None and found.manifest_id == version.manifest_id

    def manifest(self, version: Version) -> Manifest:
        """What never changes about a version: no tags, no evaluation."""
        stored = self._described(version.manifest_id)[0]
        return stored.model_copy(update={"version": version.number, "created_at": version.created_at})

    def describe(self, version: Version, bank: Bank | None = None) -> Manifest:
        """The manifest with its tags and evaluation."""
        bank = bank or read_bank(self.store, version.model, version.layer, version.name)
        recorded = self.store.get(f"evaluation/{version.address}")
        current = {"tags": tuple(bank.tags(version.number)), "evaluation": recorded and Evaluation.of(**recorded)}
        return self.manifest(version).model_copy(update=current)

    def set_evaluation(self, version: Version, evaluation: Evaluation) -> None:
        _check_size("the evaluation", evaluation.model_dump_json())
        self.store.put(f"evaluation/{version.address}", "evaluations", evaluation.model_dump())

    def _read_description(self, manifest_id: str) -> tuple[Manifest, Payload]:
        """The manifest, and the numbers of its attachments' `pieces` and of its `taught` entries."""
        record = self.store.get(f"manifest/{manifest_id}")
        if not record:
            raise DamagedBank("this version's manifest is gone from Qdrant: deleted just now, or damaged")
        return Manifest.from_json(record["manifest"]), {"pieces": record["pieces"], "taught": record.get("taught", [])}

    def _content(self, version: Version) -> Content:
        return Content(version.content_id, version.width, self._described(version.manifest_id)[0].key_width)

    def entries(self, version: Version, ids: Sequence[int] | None = None) -> Iterator[Entries]:
        rows = min(_POINTS_A_READ, max(1, BLOCK_BYTES // (4 * self._content(version).key_width + 8 * version.width)))
        return (block.entries() for block in self._points(version, ids, TENSORS, rows))

    def evidence(self, version: Version, ids: Sequence[int] | None) -> Iterator[list[Evidence]]:
        count = self.manifest(version).entries
        if ids and max(ids) >= count:
            raise InvalidInput(f"bank {version.address} has {count} entries, so no entry {max(ids)}")
        return (block.evidence() for block in self._points(version, ids, (), 32))

    def _points(
        self, version: Version, ids: Sequence[int] | None, vectors: Sequence[str], rows: int
    ) -> Iterator[PointBlock]:
        wanted = range(self.manifest(version).entries) if ids is None else ids
        for start in range(0, len(wanted), rows):
            yield self.store.read(self._content(version), wanted[start : start + rows], vectors)

    def attachment(self, version: Version, name: str) -> Iterator[Piece]:
        numbers = self._described(version.manifest_id)[1]["pieces"].get(name)
        if numbers is None:
            raise BankNotFound(f"bank {version.address} has no attachment {name[:200]!r}")
        for number in numbers:
            yield Piece(name, self.store.read(self._content(version), [FIRST_PIECE + number], ()).piece())

    def parts(self, version: Version) -> Iterator[Part]:
        blocks = (block for entries in self.entries(version) for block in entries.blocks())
        return in_order(self.manifest(version), blocks, partial(self.attachment, version))

    def file(self, version: Version, name: str) -> bytes:
        """An attachment that is small enough to hold."""
        return b"".join(piece.data for piece in self.attachment(version, name))

    def metrics(self, version: Version) -> list[Metric]:
        names = map(metric_name, range(len(self.manifest(version).skills)))
        return [Metric.from_bytes(self.file(version, name), self._content(version).key_width) for name in names]

    def skills(self, version: Version, ids: Sequence[int]) -> list[int]:
        """The skill of each of these entries."""
        return [skill for block in self._points(version, ids, (), 32) for skill in block.skills().tolist()]

    def taught(self, version: Version) -> Iterator[PointBlock]:
        """Its taught entries, with their directions."""
        return self._points(version, self._described(version.manifest_id)[1]["taught"], [DIRECTION], _POINTS_A_READ)

    def publish(
        self,
        manifest: Manifest,
        parts: Iterable[Part],
        tags: Sequence[str] = (),
        upload_id: str = "",
        actor: str = "",
        expect: Mapping[str, int] | None = None,
        audit: Audit | None = None,
    ) -> Version:
        """Writes the content under a random id, and only then claims a number for it.

        Conflict unless each label in `expect` means that number when the claim is made, or nothing for 0.
        A new `audit` of the manifest may be given, to be read afterwards.
        """
        _check_request(manifest, tags, upload_id)
        upload = _Upload(self.store, manifest, audit or Audit(manifest))
        self._uploading.add(upload.content.id)
        try:
            try:
                whole = upload.write(parts)
            except BaseException:
                self._try_to_free(upload.content)
                raise
            # Should a write fail from here on, it may have taken effect all the same: only a sweep can tell.
            try:
                version = self._claim(whole, upload.content, "", tags, upload_id, actor, expect)
            except Conflict:
                self._try_to_free(upload.content)
                raise
            if not version or version.content_id != upload.content.id:
                self._try_to_free(upload.content)
        finally:
            self._uploading.discard(upload.content.id)
        return self._announce(version, whole.replace(evaluation=manifest.evaluation))

    def share(
        self, source: Version, manifest: Manifest, tags: Sequence[str] = (), upload_id: str = "", actor: str = ""
    ) -> Version:
        """Publishes `source`'s content, which is not copied, under a manifest of its own."""
        _check_request(manifest, tags, upload_id)
        described = {"manifest": manifest.model_dump_json(), **self._described(source.manifest_id)[1]}
        namespace = manifest.model, manifest.layer
        share = Share(uuid.uuid4().hex, source.content_id, source.name, manifest.name, time.time(), *namespace)

        def lend(bank: Bank) -> Change:
            if bank.resolve(source.number) != source:
                raise BankNotFound(f"version {source.address} is another since the catalog was restored; share it anew")
            return Change(loan=(source.manifest_id, share.holder))

        raise_format(self.store)
        self._uploading.add(share.id)
        try:
            self.store.put(share.key, SCOPE, dataclasses.asdict(share))
            commit(self.store, read_bank(self.store, source.model, source.layer, source.name), lend)
            self.store.put(f"manifest/{share.id}", "manifests", described)
            version = self._claim(manifest, source.content, share.id, tags, upload_id, actor)
        except BaseException:
            self._try_to_withdraw(share)
            raise
        finally:
            self._uploading.discard(share.id)
        if not version or version.share_id != share.id:
            self._try_to_withdraw(share)
        return self._announce(version, manifest)

    def _claim(
        self,
        manifest: Manifest,
        content: Content,
        share_id: str,
        tags: Sequence[str],
        upload_id: str,
        actor: str,
        expect: Mapping[str, int] | None = None,
    ) -> Version | None:
        """The new version, or the one that `upload_id` made earlier. None if a sweep abandoned this one first."""
        where = manifest.model, manifest.layer, manifest.name
        draft = Version(*where, 0, content.id, content.width, manifest.content_hash, now(), upload_id, False, share_id)

        def made(bank: Bank) -> Version | None:
            return bank.claimed(draft.manifest_id) or bank.uploaded(upload_id)

        def claim(bank: Bank) -> Change | None:
            if earlier := made(bank):
                return _tags_of_a_retry(bank, earlier, manifest, tags, actor)
            if draft.manifest_id in bank.ended:
                return None
            check_expected(self.store, bank, expect or {})
            version = dataclasses.replace(draft, number=bank.highest + 1, created_at=now())
            while self.store.get(version.key):  # the log can't vouch for a read of versions that are older than it
                version = dataclasses.replace(version, number=version.number + 1)
            return Change(version, [next_move(bank, tag, version.number, actor) for tag in dict.fromkeys(tags)])

        return made(commit(self.store, Bank(*where), claim))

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
        def deletion(bank: Bank) -> Change:
            version, tags = bank.resolve(number), bank.tags(number)
            if tags and not force:
                raise Conflict(
                    f"version {version.address} is tagged {', '.join(tags)}; move the tags first, or force it"
                )
            return Change(dataclasses.replace(version, deleted=True), [next_move(bank, tag, 0, actor) for tag in tags])

        deleted = commit(self.store, bank, deletion).versions[number]
        with suppress(RlcError):  # the next sweep will
            self._collector.collect(deleted)
        return dataclasses.replace(deleted, deleted=False)

    def sweep(self) -> int:
        """Abandons stalled uploads and shares, and frees content that nothing holds. Returns how many it freed."""
        return self._collector.sweep()

    @property
    def _collector(self) -> Collector:
        return Collector(self.store, self._under_way)

    def _under_way(self, holder: Holder) -> bool:
        """Only a guess, for sparing work in progress: if it is wrong, the holder's claim loses in the log."""
        elsewhere = not self.store.exclusive and time.time() - holder.started <= LEASE_SECONDS
        return elsewhere or holder.id in self._uploading

    def _try_to_free(self, content: Content) -> None:
        """For an upload's own publisher, who knows that no claim of it has won or is on its way."""
        with suppress(RlcError):  # the next sweep will
            self._collector.free(content)

    def _try_to_withdraw(self, share: Share) -> None:
        with suppress(RlcError):  # the next sweep will
            self._collector.withdraw(share)


class _Upload:
    """Content on its way into the store, under a lease that tells other replicas' sweeps to leave it alone."""

    def __init__(self, store: Store, manifest: Manifest, audit: Audit) -> None:
        self.content = Content(uuid.uuid4().hex, manifest.width, manifest.key_width)
        self._store = store
        self._manifest = manifest
        self._audit = audit
        self._pieces: dict[str, list[int]] = {}
        self._taught: list[int] = []
        self._renewed = 0.0

    def write(self, parts: Iterable[Part]) -> Manifest:
        self._renew()
        self._store.write(self.content, self._blocks(parts))
        whole = self._audit.finish().replace(version=0, created_at="", tags=(), evaluation=None)
        self._renew()
        described = {"manifest": whole.model_dump_json(), "pieces": self._pieces, "taught": self._taught}
        self._store.put(f"manifest/{self.content.id}", "manifests", described)
        return whole

    def _blocks(self, parts: Iterable[Part]) -> Iterator[PointBlock]:
        count = size = 0
        for part in parts:
            self._renew()
            first = self._audit.entries
            self._audit.add(part)
            if isinstance(part, Entries):
                self._taught += (first + part.guards["reach"].nonzero()[0]).tolist()
                for block in part.blocks():
                    yield PointBlock.of_entries(first, block, self._manifest.centre_vector, self._audit.metrics)
                    first += len(block)
                continue
            if (size := size + max(len(part.data), 1 << 16)) > MAX_ATTACHMENT_BYTES:
                raise InvalidInput(f"a version's attachments may have {MAX_ATTACHMENT_BYTES} bytes at most")
            for piece in pieces(part.name, part.data):
                self._pieces.setdefault(piece.name, []).append(count)
                yield PointBlock.of_piece(count, piece.data)
                count += 1

    def _renew(self) -> None:
        if time.time() - self._renewed > LEASE_SECONDS / 60:
            self._renewed = time.time()
            lease = {**dataclasses.asdict(self.content), "renewed": self._renewed}
            bank = self._manifest.model, self._manifest.layer, self._manifest.name
            self._store.put(f"content/{self.content.id}", "contents", {**lease, "bank": bank})


def _tags_of_a_retry(
    bank: Bank, version: Version, manifest: Manifest, tags: Sequence[str], actor: str
) -> Change | None:
    """Sets those that the first try did not. One that it set and somebody has moved since stays where it is."""
    if version.deleted or version.content_hash != manifest.content_hash:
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
