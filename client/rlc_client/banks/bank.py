"""One version of a bank, ready to be queried: in a service, or in this process's memory."""

import copy
import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rlc_client.banks.connection import Connection
from rlc_client.banks.differences import fetch_entries, fetch_outline
from rlc_client.banks.replicas import Replicas
from rlc_client.encoders import encode
from rlc_proto import wire
from rlc_proto.contents import Audit, Contents, Entries, Part
from rlc_proto.differences import DigestIndex
from rlc_proto.errors import InvalidInput
from rlc_proto.limits import MAX_QUERY_BYTES, MAX_QUERY_ROWS
from rlc_proto.manifest import FORMAT, Evidence, Manifest, Settings
from rlc_proto.numbers import numbers_digest
from rlc_proto.retrieval import Correction, Lookup, check_numbers, check_queries, index_of
from rlc_proto.v1 import bank_pb2 as pb
from rlc_proto.vectors import Floats, pack

if TYPE_CHECKING:
    from rlc_client.fixes.index import FixIndex


class Bank(ABC):
    """It never changes: a bank that follows a tag hands out a new one from `current`."""

    manifest: Manifest

    @property
    def address(self) -> str:
        return self.manifest.address

    def retrieve(
        self,
        queries: ArrayLike,
        top_k: int | None = None,
        threshold: float | None = None,
        temperature: float | None = None,
        questions: Sequence[str] = (),
    ) -> list[Correction | None]:
        """For each row of `queries` [n, width], its correction or None. Settings left out are the version's.

        A taught fix answers only if the text of the `questions` is given, since it is checked against that.
        """
        settings = self.manifest.settings.override(top_k=top_k, threshold=threshold, temperature=temperature)
        found = [lookup.correction for lookup in self.ask(queries, settings, questions)]
        if questions and settings.threshold <= 1 and (fixes := self.fixes):
            return [fixes.match(text).correction or each for text, each in zip(questions, found, strict=True)]
        return found

    @cached_property
    def fixes(self) -> "FixIndex | None":
        """Its checked fixes, if it has any. They are fetched once, and then matched in this process."""
        if not self.manifest.checked:
            return None
        from rlc_client.fixes.index import FixIndex

        numbers, entries = self.entries_of([n for n, skill in enumerate(self.manifest.skills) if skill.checked])
        return FixIndex(self.manifest, entries, numbers)

    def entries_of(self, skills: Collection[int]) -> tuple[list[int], Entries]:
        """The numbers of these skills' entries, and the entries."""
        entries = self.download().entries
        numbers = np.flatnonzero(np.isin(entries.skills, list(skills))).tolist()
        return numbers, entries.take(numbers)

    def encode(self, texts: Sequence[str]) -> Floats:
        """The queries [texts, key width] of these messages, for a version whose keys come from an encoder."""
        if not self.manifest.encoder:
            raise InvalidInput(f"bank {self.address} has no encoder: its queries are a model's states")
        return encode(self.manifest.encoder, texts)

    def ask(self, queries: ArrayLike, settings: Settings, questions: Sequence[str]) -> list[Lookup]:
        """`lookup`, with the digests of the questions' numbers if this version has use for them."""
        if self.manifest.taught:
            return self.lookup(queries, settings, [numbers_digest(question) for question in questions])
        return self.lookup(queries, settings)

    @abstractmethod
    def lookup(self, queries: ArrayLike, settings: Settings, numbers: Sequence[int] = ()) -> list[Lookup]:
        """As `retrieve`, and with the best similarity of each miss."""

    @abstractmethod
    def evidence(self, ids: Sequence[int] | None = None) -> list[Evidence]:
        """Where these entries came from; by default, all of them."""

    @abstractmethod
    def attachment(self, name: str) -> bytes: ...

    @abstractmethod
    def download(self) -> Contents: ...

    def current(self) -> "Bank":
        """The version to use for the next problem."""
        return self

    def within(self, seconds: float) -> "Bank":
        """The same version, whose lookups wait no longer than this for each replica."""
        return self


class LocalBank(Bank):
    """Contents that need not be published yet, such as a candidate during tuning."""

    def __init__(self, contents: Contents) -> None:
        audit = Audit(contents.manifest)
        for part in contents.parts():
            audit.add(part)
        self.manifest = audit.finish()
        self._contents = contents
        self._index = index_of(contents)

    def lookup(self, queries: ArrayLike, settings: Settings, numbers: Sequence[int] = ()) -> list[Lookup]:
        return self._index.lookup(check_queries(queries, self.manifest), settings, numbers)

    def evidence(self, ids: Sequence[int] | None = None) -> list[Evidence]:
        evidence = self._contents.entries.evidence
        return list(evidence) if ids is None else [evidence[number] for number in ids]

    def attachment(self, name: str) -> bytes:
        return self._contents.attachments[name]

    def download(self) -> Contents:
        return self._contents


class RemoteBank(Bank):
    """What `BankClient.open` returns. `follows` is the address, with its tag, that `current` resolves anew."""

    def __init__(
        self, replicas: Replicas, manifest: Manifest, follows: str | None = None, deadline: float = math.inf
    ) -> None:
        self.manifest = manifest
        self._replicas = replicas
        self._follows = follows
        self._deadline = deadline
        self._fetched: tuple[list[bytes], list[Entries]] = [], []
        """What `entries_of` gave last, with the digests. The next version of a followed tag starts with them."""

    def lookup(self, queries: ArrayLike, settings: Settings, numbers: Sequence[int] = ()) -> list[Lookup]:
        matrix, width = check_queries(queries, self.manifest), self.manifest.width
        check_numbers(numbers, matrix)
        rows = min(MAX_QUERY_ROWS, MAX_QUERY_BYTES // (4 * max(width, matrix.shape[1])))
        wanted = pb.Settings(top_k=settings.top_k, threshold=settings.threshold, temperature=settings.temperature)
        found: list[Lookup] = []
        for start in range(0, len(matrix), rows):
            request = pb.RetrieveRequest(
                address=self.address,
                content_hash=self.manifest.content_hash,
                queries=pack(matrix[start : start + rows]),
                width=matrix.shape[1],
                settings=wanted,
                format=FORMAT,
                numbers=numbers[start : start + rows],
            )
            found += [wire.lookup_from_message(each, width) for each in self._retrieve(request).lookups]
        return found

    def _retrieve(self, request: pb.RetrieveRequest) -> pb.RetrieveResponse:
        return self._replicas.ask(lambda each: each.retrieve(request, min(self._deadline, each.timeout)))

    def evidence(self, ids: Sequence[int] | None = None) -> list[Evidence]:
        if ids is not None and not len(ids):
            return []
        connection, request = self._replicas.pick(), pb.GetEvidenceRequest(address=self.address, ids=ids)
        with connection.translating():
            responses = connection.stub.GetEvidence(request, metadata=connection.metadata)
            return [wire.evidence_from_message(item) for response in responses for item in response.evidence]

    def attachment(self, name: str) -> bytes:
        connection, request = self._replicas.pick(), pb.GetAttachmentRequest(address=self.address, name=name)
        with connection.translating():
            return b"".join(
                piece.data for piece in connection.stub.GetAttachment(request, metadata=connection.metadata)
            )

    def download(self) -> Contents:
        with streaming(self._replicas.pick(), self.address) as (manifest, parts):
            return Contents.collect(manifest, parts)

    def entries_of(self, skills: Collection[int]) -> tuple[list[int], Entries]:
        manifest, connection, (known, blocks) = self.manifest, self._replicas.pick(), self._fetched
        if not (outline := fetch_outline(connection, [self.address], manifest)):
            return super().entries_of(skills)
        numbers = np.flatnonzero(np.isin(outline.skills, list(skills)))
        rows = DigestIndex(known).find(digests := [outline.digests[number] for number in numbers.tolist()])
        fetched = fetch_entries(connection, manifest, numbers[rows < 0].tolist())
        rows[rows < 0] = len(known) + np.arange((rows < 0).sum())
        both = Entries.join([*blocks, *fetched], manifest.width, manifest.key_width)
        entries = dataclasses.replace(both.take(rows), skills=outline.skills[numbers])
        self._fetched = digests, [entries]
        return numbers.tolist(), entries

    def current(self) -> Bank:
        if self._follows is None:
            return self
        manifest = resolve(self._replicas, self._follows, self._deadline)
        if (manifest.address, manifest.content_hash) == (self.address, self.manifest.content_hash):
            return self
        newer = RemoteBank(self._replicas, manifest, self._follows, self._deadline)
        if (manifest.width, manifest.key_width) == (self.manifest.width, self.manifest.key_width):
            newer._fetched = self._fetched
        return newer

    def within(self, seconds: float) -> Bank:
        hurried = copy.copy(self)
        hurried._deadline = seconds
        return hurried


def resolve(replicas: Replicas, address: str, deadline: float = math.inf) -> Manifest:
    def get(connection: Connection) -> pb.GetVersionResponse:
        request, timeout = pb.GetVersionRequest(address=address, format=FORMAT), min(deadline, connection.timeout)
        metadata = connection.metadata
        return connection.repeating(
            lambda left: connection.stub.GetVersion(request, metadata=metadata, timeout=left), timeout
        )

    return Manifest.from_message(replicas.ask(get).manifest)


@contextmanager
def streaming(connection: Connection, address: str) -> Iterator[tuple[Manifest, Iterator[Part]]]:
    with connection.translating():
        call = connection.stub.Download(
            pb.DownloadRequest(address=address, format=FORMAT), metadata=connection.metadata
        )
        manifest = Manifest.from_message(next(call).manifest)

    def parts() -> Iterator[Part]:
        audit = Audit(manifest)
        with connection.translating():
            for response in call:
                audit.add(part := wire.part_from_message(response, manifest.width, manifest.key_width))
                yield part
        audit.finish()

    try:
        yield manifest, parts()
    finally:
        call.cancel()
