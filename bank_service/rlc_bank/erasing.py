"""Erasing problems' text. Each version that has it is replaced, under its number, by one that differs only in that."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rlc_bank.catalog import Catalog
from rlc_bank.layout import Layout, Places
from rlc_bank.log import read_bank
from rlc_bank.reading import Description
from rlc_bank.records import Bank, Version
from rlc_bank.stores import Content
from rlc_bank.stores.points import PointBlock
from rlc_proto.address import LATEST
from rlc_proto.contents import evidence_bytes, hash_of
from rlc_proto.errors import Conflict, DamagedBank, InvalidInput
from rlc_proto.fixes import Asked, FixRecord, messages_of, question_digest, record_of, text_of
from rlc_proto.manifest import Evidence
from rlc_proto.questions import questions_of, same_question

_TEXT_BYTES = 256 << 20
"""So much evidence is kept from one version to the next. The rest is read again for each."""


class Found(NamedTuple):
    """A version, and how many of its entries have the text, or had it before it was `erased`."""

    version: Version
    entries: int
    erased: bool = False


class Eraser:
    """It looks at each point once, however many versions use it."""

    def __init__(self, catalog: Catalog, questions: Sequence[str]) -> None:
        self._catalog = catalog
        self._wanted = set(map(same_question, questions))
        if not self._wanted or "" in self._wanted:
            raise InvalidInput("give the question of each problem to erase")
        self._texts: dict[tuple[str, int], bytes | None] = {}
        self._remains: dict[tuple[str, int], Evidence] = {}
        """For each point that has the text, the evidence that is left without it."""
        self._forgettable: set[tuple[str, int]] = set()
        """Those of them that came from one of the questions. The others have it as an earlier turn of their chat."""
        self._room = _TEXT_BYTES

    def run(self, own: Sequence[Bank], banks: Sequence[Bank], force: bool, dry_run: bool) -> Iterator[Found]:
        """Erases from the `own` ones among these banks, and then tells which versions of the others have the text."""
        if dry_run:
            yield from self.survey(banks)
            return
        if not force:
            self.check_forgotten(own)
        for bank in own:
            yield from self.erase(bank)
        self._catalog.scrub(own)
        places = {bank.where for bank in own}
        yield from self.survey([bank for bank in banks if bank.where not in places])

    def survey(self, banks: Sequence[Bank]) -> Iterator[Found]:
        for version in (version for bank in banks for version in bank.live.values()):
            try:
                if count := len(self._changes(version)):
                    yield Found(version, count)
            except DamagedBank as error:
                self._unless_gone(version, error)

    def check_forgotten(self, banks: Sequence[Bank]) -> None:
        """Entries without their text go on answering, and can no longer be found in order to be forgotten."""
        for bank in banks:
            for version, *_ in self.survey([bank]):
                labels = [*bank.tags(version.number), *[LATEST] * (bank.meaning(LATEST) == version.number)]
                if labels and not self._forgettable.isdisjoint(self._points(version)):
                    raise Conflict(
                        f"version {version.address} ({', '.join(labels)}) still has entries for these problems, so "
                        "nothing is erased; `rlc forget` them and move the tags first, or force it"
                    )

    def erase(self, bank: Bank) -> Iterator[Found]:
        """Goes on until no version has the text, since a child may be published meanwhile."""
        store = self._catalog.store
        while found := list(self.survey([bank := read_bank(store, *bank.where)])):
            for version, count, _ in found:
                try:
                    if new := self._catalog.replace(version, partial(self._write, version)):
                        yield Found(new, count, True)
                except DamagedBank as error:
                    self._unless_gone(version, error)

    def _unless_gone(self, version: Version, error: DamagedBank) -> None:
        if self._catalog.is_live(version):
            raise DamagedBank(f"can't erase from {version.address}, so delete it: {error}") from None

    def _points(self, version: Version) -> list[tuple[str, int]]:
        places = self._catalog.described(version).layout.places()
        return [(places.contents[o], n) for o, n in zip(places.owners.tolist(), places.numbers.tolist(), strict=True)]

    def _changes(self, version: Version) -> dict[int, Evidence]:
        """The new evidence of each entry that has the text."""
        points = self._points(version)
        ids = [number for number, point in enumerate(points) if point not in self._texts]
        items = (item for block in self._catalog.evidence(version, ids) for item in block)
        for number, item in zip(ids, items, strict=True):
            self._room -= len(text := evidence_bytes(item))
            self._texts[points[number]] = text if self._room > 0 else None
            others = [each for each in questions_of(item) if same_question(each) not in self._wanted]
            record = record_of(item)
            bare = Evidence(fix=str(FixRecord(id=record.id, changed_at=record.changed_at)) * bool(item.fix))
            if others != questions_of(item):  # only a pattern has others, which can still be forgotten
                self._remains[points[number]] = bare.replace(
                    guidance=json.dumps(others, ensure_ascii=False) * bool(others)
                )
                self._forgettable.add(points[number])
            elif self._is_in(messages_of(item)):
                self._remains[points[number]] = bare
            elif gone := [each for each in record.must_miss if self._is_in(each)]:
                kept = [each for each in record.must_miss if each not in gone]
                erased = *record.erased, *(question_digest(text_of(each)) for each in gone)
                self._remains[points[number]] = item.replace(fix=str(record.replace(must_miss=kept, erased=erased)))
        return {number: self._remains[point] for number, point in enumerate(points) if point in self._remains}

    def _is_in(self, asked: Asked) -> bool:
        """Whether one of the questions is this text, or a turn of the user's in these messages."""
        turns = [asked] if isinstance(asked, str) else [text_of([each]) for each in asked if each.get("role") == "user"]
        return not self._wanted.isdisjoint(map(same_question, turns))

    def _write(self, version: Version, content: Content) -> Description:
        old, changes = self._catalog.described(version), self._changes(version)
        digests, files = old.digests, old.layout.files
        if not digests:
            outline = self._catalog.outlines.get(version)
            digests, files = outline.digests, outline.files
        before, after = self._evidence_hashes(version, changes)
        if before != digests["evidence"]:
            raise DamagedBank("its evidence does not have its content hash")
        self._catalog.store.write(content, self._blocks(version, changes), True)
        contents, owners, numbers, shifts = old.layout.places()
        owners, ids = owners + 1, list(changes)
        owners[ids], numbers[ids], shifts[ids] = 0, np.arange(len(ids)), 0
        layout = Layout.of(Places([content.id, *contents], owners, numbers, shifts), files, old.layout.taught)
        digests = {**digests, "evidence": after}
        origin = {**old.manifest.origin, "erased": "the text of some problems was erased from its evidence"}
        manifest = old.manifest.replace(content_hash=hash_of(digests), origin=origin)
        return Description(manifest, layout, digests, [*old.former_hashes, old.manifest.content_hash])

    def _evidence_hashes(self, version: Version, changes: Mapping[int, Evidence]) -> tuple[str, str]:
        """Of the version's evidence as it is, and with these changes."""
        texts, before, after = (
            [self._texts[point] for point in self._points(version)],
            hashlib.sha256(),
            hashlib.sha256(),
        )
        lacking = [number for number, text in enumerate(texts) if text is None]
        read = (evidence_bytes(item) for block in self._catalog.evidence(version, lacking) for item in block)
        for number, text in enumerate(texts):
            before.update(text := text or next(read))
            after.update(evidence_bytes(changes[number]) if number in changes else text)
        return before.hexdigest(), after.hexdigest()

    def _blocks(self, version: Version, changes: Mapping[int, Evidence]) -> Iterator[PointBlock]:
        centre, metrics, first = self._catalog.manifest(version).centre_vector, self._catalog.metrics(version), 0
        evidence = list(changes.values())
        for block in self._catalog.entries(version, list(changes)):
            erased = dataclasses.replace(block, evidence=evidence[first : first + len(block)])
            yield PointBlock.of_entries(first, erased, centre, metrics)
            first += len(block)
