"""`BankClient`: everything that can be asked of a bank service. It needs no torch."""

import dataclasses
import logging
import os
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, Self

from rlc_client.banks.answers import Answers
from rlc_client.banks.bank import Bank, RemoteBank, resolve, streaming
from rlc_client.banks.connection import Connection
from rlc_client.banks.differences import Remainder, fetch_evidence_of, fetch_outline
from rlc_client.banks.downloads import Downloads
from rlc_client.banks.listing import list_versions
from rlc_client.banks.maintenance import Maintenance
from rlc_client.banks.replicas import Replicas
from rlc_client.banks.uploads import in_blocks, send, upload_header
from rlc_proto import wire
from rlc_proto.address import LATEST, Address, check_model
from rlc_proto.bankfile import open_bank_file, write_bank_file
from rlc_proto.contents import BLOCK_BYTES, Contents, Entries, Part, in_order, pieces
from rlc_proto.differences import Outline, likely_bases
from rlc_proto.errors import BankNotFound, InvalidInput, ServiceUnavailable
from rlc_proto.manifest import Evaluation, Evidence, Manifest, TagMove
from rlc_proto.sharing import Target
from rlc_proto.statemap import StateMap
from rlc_proto.v1 import bank_pb2 as pb

OnProgress = Callable[[int, int], object]
"""Told how many entries have moved, and how many there are."""

_UPLOAD_PAUSES = (0.25, 1.0)

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Erasure:
    """A version in which so many `entries` had a problem's text. Unless it was `erased`, they still have it."""

    address: str
    entries: int
    erased: bool
    content_hash: str


class BankClient:
    """A connection to `server` (HOST:PORT, or grpcs://HOST:PORT for TLS), safe to share between threads.

    Several replicas, as a list or with commas between them, fail over in turn. The server, token and CA file
    default to RLC_SERVER, RLC_TOKEN and RLC_CA_FILE. `timeout` bounds each lookup and each short call, in seconds.
    Every failure is an RlcError. With a folder for `copies`, `download` keeps the last version of each bank there,
    and fetches only what differs from it.
    """

    def __init__(
        self,
        server: str | Sequence[str] | None = None,
        *,
        token: str | None = None,
        tls: bool = False,
        ca_file: str | Path | None = None,
        timeout: float = 60.0,
        copies: str | Path | None = None,
    ) -> None:
        given = server or os.environ.get("RLC_SERVER") or wire.DEFAULT_TARGET
        targets = [target.strip() for target in (given.split(",") if isinstance(given, str) else given)]
        if secure := tls or any(target.startswith("grpcs://") for target in targets):  # never fail over to plain text
            ca_file = ca_file or os.environ.get("RLC_CA_FILE")
        self._replicas = Replicas([Connection(target, token, secure, ca_file, timeout) for target in targets])
        self._downloads = Downloads(Path(copies)) if copies else None

    def close(self) -> None:
        self._replicas.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def check_health(self) -> None:
        """ServiceUnavailable unless the service is up and reaches its Qdrant."""
        self._replicas.ask(lambda connection: connection.check_health(connection.timeout))

    def open(self, address: str, *, follow: bool = False, model: str | None = None) -> Bank:
        """Pins the version that `address` means now. With `follow`, a Corrector moves with the tag between calls.

        An address without a layer follows the tag to other layers of the same model. `model` is as in `manifest`.
        """
        manifest, asked = self.manifest(address, model=model), Address.parse(address)
        if not follow:
            return RemoteBank(self._replicas, manifest)
        if isinstance(asked.version, int):
            raise InvalidInput(f"{address} is a number, which never moves; follow a tag, or latest")
        layer = None if asked.layer is None and self.resolves_layers else manifest.layer
        return RemoteBank(self._replicas, manifest, str(Address(manifest.name, asked.version, manifest.model, layer)))

    def manifest(self, address: str, *, model: str | None = None) -> Manifest:
        """A short address is looked for among the banks of the `model` with this name first, and then among all."""
        asked = Address.parse(address)
        if model and asked.model is None and self.resolves_layers:
            own = dataclasses.replace(asked, model=check_model(model))
            try:
                return resolve(self._replicas, str(own))
            except BankNotFound as missing:
                try:
                    return resolve(self._replicas, address)  # a renamed or quantised copy uses the original's banks
                except InvalidInput:
                    if "no bank" not in str(missing):
                        raise missing from None
                    raise
        return resolve(self._replicas, address)

    @cached_property
    def resolves_layers(self) -> bool:
        """Whether the service knows addresses of the form MODEL/any/NAME. Earlier releases refuse them as malformed."""
        try:
            resolve(self._replicas, str(Address("_", LATEST, "_")))
        except InvalidInput:
            return False
        except BankNotFound:
            pass
        return True

    def versions(self, model: str = "", *, name: str = "", after: str = "", limit: int | None = None) -> list[Manifest]:
        """By model, layer, name and number. For the next page of `limit`, give the last one's address as `after`."""
        return [*islice(list_versions(self._replicas, model, name, after, limit), limit)]

    @property
    def answers(self) -> Answers:
        """The answers that hosts have recorded, and the feedback on them."""
        return Answers(self._replicas)

    @property
    def maintenance(self) -> Maintenance:
        """Pruning, and checking or repairing the logs of banks."""
        return Maintenance(self._replicas)

    def publish(
        self,
        contents: Contents,
        name: str | None = None,
        *,
        tags: Sequence[str] = (),
        expect: Mapping[str, int] | None = None,
    ) -> Manifest:
        """Stores `contents` as the next version of the bank `name`, or of the one that its manifest names.

        With `expect`, only if each of those tags, or "latest", means that number now (0: none); otherwise Conflict.
        Only what its parent lacks is sent.
        """
        manifest = contents.manifest.replace(name=name or contents.manifest.name)

        def parts() -> Iterator[Part]:
            """The entries in one part, since cutting them into blocks would copy those too that are not sent."""
            return in_order(manifest, [contents.entries], lambda name: pieces(name, contents.attachments[name]))

        return self.upload(manifest, parts, tags=tags, expect=expect)

    def publish_remainder(
        self, remainder: Remainder, *, tags: Sequence[str] = (), expect: Mapping[str, int] | None = None
    ) -> Manifest:
        """Publishes a version without some entries, as `publish` does. No vector travels."""
        header = upload_header(remainder.manifest(), tags, "", expect)
        return _retrying(lambda: send(self._replicas.pick(), header, remainder.changes(), remainder.outline))

    def upload(
        self,
        manifest: Manifest,
        parts: Callable[[], Iterable[Part]],
        *,
        tags: Sequence[str] = (),
        upload_id: str = "",
        expect: Mapping[str, int] | None = None,
    ) -> Manifest:
        """Streams a version. `parts` is called again for each retry; however many there are, one version results."""
        header = upload_header(manifest, tags, upload_id, expect)

        def attempt() -> Manifest:
            base = fetch_outline(self._replicas.pick(), likely_bases(manifest, tags), manifest)
            return send(self._replicas.pick(), header, base.changes(parts()) if base else in_blocks(parts()), base)

        try:
            stored = _retrying(attempt)
        except InvalidInput as error:
            if "must begin with a header" in str(error):  # all that a service from before skills can say
                wanted = "hold a version with skills" if manifest.skills else "publish on a condition"
                wanted = "hold a version with an encoder (format 3)" if manifest.encoder else wanted
                wanted = "hold a version with checked fixes (format 4)" if manifest.checked else wanted
                raise InvalidInput(f"the bank service is too old to {wanted}; upgrade it") from None
            raise
        if stored.template_args != manifest.template_args:
            _log.warning(
                "warning: the bank service is too old to keep template arguments; give the hosts of %s these: %s",
                *(stored.address, manifest.template_args),
            )
        return stored

    def check_upload(self, manifest: Manifest) -> None:
        """Raises if this token may not publish in that namespace, or the service can't hold that format.

        It asks for a reserved tag, which a service refuses after those checks, and before it writes anything.
        """
        try:
            self.upload(manifest, tuple, tags=[LATEST])
        except InvalidInput as error:
            if "is reserved" not in str(error):
                raise

    def share(
        self, address: str, target: Target, *, state_map: StateMap | None = None, tags: Sequence[str] = ()
    ) -> Manifest:
        """Makes a version appear in another model's namespace: as it is, without a copy, or through `state_map`."""
        data = state_map.to_bytes() if state_map else b""
        first = pb.ShareRequest(
            address=self.manifest(address).address,  # a short one may be ambiguous by the time of a retry
            target=target.to_message(pb.ShareTarget),
            tags=tags,
            upload_id=uuid.uuid4().hex,
            map_size=len(data),
        )

        def requests() -> Iterator[pb.ShareRequest]:
            yield first
            for start in range(0, len(data), BLOCK_BYTES):
                yield pb.ShareRequest(map=data[start : start + BLOCK_BYTES])

        def attempt() -> Manifest:
            connection = self._replicas.pick()
            with connection.translating():
                return Manifest.from_message(connection.stub.Share(requests(), metadata=connection.metadata).manifest)

        return _retrying(attempt)

    def streaming(self, address: str) -> AbstractContextManager[tuple[Manifest, Iterator[Part]]]:
        """Yields a version's manifest and its content, which is checked against the content hash as it comes."""
        return streaming(self._replicas.pick(), address)

    def download(self, address: str) -> Contents:
        bank = RemoteBank(self._replicas, self.manifest(address))
        return self._downloads.download(self._replicas.pick(), bank) if self._downloads else bank.download()

    def outline(self, version: Manifest) -> Outline | None:
        """The digests of a version's entries and files. None if it is gone or damaged, or the service is too old."""
        return fetch_outline(self._replicas.pick(), [version.address], version)

    def evidence_of(self, address: str, questions: Sequence[str]) -> dict[int, Evidence]:
        """By their ids, the evidence of the entries that came from any of these questions."""
        return fetch_evidence_of(self._replicas.pick(), address, questions)

    def verify(self, address: str, on_progress: OnProgress | None = None) -> Manifest:
        """Reads a version out of Qdrant in full. DamagedBank unless it still has its content hash."""
        with self.streaming(address) as (manifest, parts):
            for _ in _reporting(parts, manifest, on_progress):
                pass
        return manifest

    def import_file(
        self,
        path: str | Path,
        name: str,
        *,
        tags: Sequence[str] = (),
        upload_id: str = "",
        on_progress: OnProgress | None = None,
    ) -> Manifest:
        with open_bank_file(path) as (manifest, _):
            pass

        def parts() -> Iterator[Part]:
            with open_bank_file(path) as (_, read):
                yield from _reporting(read, manifest, on_progress)

        return self.upload(manifest.replace(name=name), parts, tags=tags, upload_id=upload_id)

    def export_file(
        self, address: str, path: str | Path, *, evidence: bool = True, on_progress: OnProgress | None = None
    ) -> Manifest:
        """Without `evidence`, the file holds no problem text, and has a content hash of its own."""
        with self.streaming(address) as (manifest, parts):
            parts = _reporting(parts, manifest, on_progress)
            if not evidence:
                parts = (
                    dataclasses.replace(part, evidence=()) if isinstance(part, Entries) else part for part in parts
                )
            write_bank_file(path, manifest if evidence else manifest.replace(content_hash=""), parts)
        return manifest

    def set_tag(self, address: str, tag: str, *, expect: int | None = None) -> Manifest:
        """With `expect`, only if the tag points at that number now (0: nowhere); otherwise Conflict."""
        request = pb.SetTagRequest(address=address, tag=tag, expect=expect)
        return Manifest.from_message(self._call("SetTag", request).manifest)

    def roll_back(self, address: str, *, expect: int | None = None) -> Manifest:
        """Undoes the last move of the tag in `address`. Each further call goes one further back."""
        request = pb.RollBackTagRequest(address=address, expect=expect)
        return Manifest.from_message(self._call("RollBackTag", request).manifest)

    def delete_tag(self, address: str, *, expect: int | None = None) -> None:
        self._call("DeleteTag", pb.DeleteTagRequest(address=address, expect=expect))

    def tag_history(self, address: str) -> list[TagMove]:
        response = self._call("GetTagHistory", pb.GetTagHistoryRequest(address=address))
        return [TagMove.from_message(move) for move in response.moves]

    def delete(self, address: str, *, force: bool = False) -> str:
        """Deletes a numbered version, and returns its full address. Conflict while tagged, unless forced."""
        return str(self._call("DeleteVersion", pb.DeleteVersionRequest(address=address, force=force)).address)

    def erase(
        self, bank: str | None, questions: Sequence[str], *, force: bool = False, dry_run: bool = False
    ) -> list[Erasure]:
        """Removes these problems' text from every version of `bank`, or of all banks. It can't be undone.

        The versions keep their numbers, tags and answers, and get new content hashes. Conflict if a tagged or latest
        version has the text, unless forced. The result also lists the versions of other banks that have it.
        """
        if isinstance(questions, str):
            raise InvalidInput("questions must be a list; for one question, pass [question]")
        if bank is not None:
            Address.parse(bank)  # so that an empty name never means all banks
        request = pb.EraseProblemsRequest(address=bank or "", questions=questions, force=force, dry_run=dry_run)
        if self._downloads and not dry_run:
            self._downloads.clear()
        connection = self._replicas.pick()
        with connection.translating():
            responses = connection.stub.EraseProblems(request, metadata=connection.metadata)
            return [Erasure(each.address, each.entries, each.erased, each.content_hash) for each in responses]

    def set_evaluation(self, address: str, evaluation: Evaluation) -> Manifest:
        request = pb.SetEvaluationRequest(address=address, evaluation=evaluation.to_message(pb.Evaluation))
        return Manifest.from_message(self._call("SetEvaluation", request).manifest)

    def _call(self, method: str, request: object) -> Any:
        connection = self._replicas.pick()
        with connection.translating():
            return getattr(connection.stub, method)(request, **_options(connection))


def _options(connection: Connection) -> dict[str, Any]:
    return {"metadata": connection.metadata, "timeout": connection.timeout}


def _retrying(publish: Callable[[], Manifest]) -> Manifest:
    for pause in _UPLOAD_PAUSES:
        try:
            return publish()
        except ServiceUnavailable:
            time.sleep(pause)
    return publish()


def _reporting(parts: Iterable[Part], manifest: Manifest, on_progress: OnProgress | None) -> Iterator[Part]:
    done = 0
    for part in parts:
        yield part
        if on_progress and isinstance(part, Entries):
            done += len(part)
            on_progress(done, manifest.entries)
