"""The calls of bank.proto: each turns messages into values, asks the catalog or the retriever, and turns back."""

import asyncio
import io
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import grpc

from rlc_bank.bases import Bases, outline_messages
from rlc_bank.catalog import Catalog
from rlc_bank.erasing import Eraser
from rlc_bank.gate import caller
from rlc_bank.listing import listed
from rlc_bank.metrics import Metrics
from rlc_bank.names import find_bank, remove_tag, roll_back_tag, set_tag
from rlc_bank.records import Bank, Version
from rlc_bank.retriever import Retriever, Served
from rlc_bank.tags import Tag
from rlc_bank.uploads import Base
from rlc_proto import wire
from rlc_proto.address import Address
from rlc_proto.contents import Part
from rlc_proto.differences import Change
from rlc_proto.errors import BankNotFound, Conflict, DamagedBank, Exhausted, InvalidInput, ServiceUnavailable
from rlc_proto.limits import MAX_MAP_BYTES, MAX_QUERY_BYTES, MAX_QUERY_ROWS
from rlc_proto.manifest import Evaluation, Manifest
from rlc_proto.retrieval import check_queries
from rlc_proto.sharing import Target, shared
from rlc_proto.statemap import StateMap
from rlc_proto.v1 import bank_pb2 as pb
from rlc_proto.v1.bank_pb2_grpc import BankServiceServicer
from rlc_proto.vectors import unpack

MAX_UPLOADS = 16
UPLOAD_IDLE_SECONDS = 120.0

Context = grpc.aio.ServicerContext[Any, Any]
_T = TypeVar("_T")
_Described = TypeVar("_Described", Manifest, pb.Manifest)

_log = logging.getLogger(__name__)


class Servicer(BankServiceServicer):
    """The store blocks, so whatever touches it runs in a thread."""

    def __init__(self, catalog: Catalog, retriever: Retriever, metrics: Metrics) -> None:
        self._catalog = catalog
        self._retriever = retriever
        self._metrics = metrics
        self._bases = Bases(catalog, retriever.cache, self._resolve)
        self._uploads = 0
        self._upload_threads = ThreadPoolExecutor(MAX_UPLOADS, "upload")
        self._write_threads = ThreadPoolExecutor(MAX_UPLOADS, "write")
        self._mapping = asyncio.Lock()  # a map is held in memory, so they take turns
        self._draining = False
        self._idle_streams: set[asyncio.Task[Any]] = set()

    def drain(self) -> None:
        """Ends each query stream after the request that it is answering, so that its host reconnects."""
        self._draining = True
        for stream in self._idle_streams:
            stream.cancel()

    async def close(self) -> None:
        for threads in (self._upload_threads, self._write_threads):
            await asyncio.to_thread(threads.shutdown)

    async def Retrieve(self, _requests: Any, context: Context) -> AsyncIterator[pb.RetrieveResponse]:
        stream = asyncio.current_task()
        assert stream
        while not self._draining:
            self._idle_streams.add(stream)
            try:
                request = await context.read()
            except asyncio.CancelledError:
                if not self._draining:
                    raise
                stream.uncancel()
                break
            finally:
                self._idle_streams.discard(stream)
            if not isinstance(request, pb.RetrieveRequest):
                return
            yield await self._retrieve(request)
        raise ServiceUnavailable("the bank service is shutting down")

    async def _retrieve(self, request: pb.RetrieveRequest) -> pb.RetrieveResponse:
        started = time.perf_counter()
        served = await self._served(request.address, request.content_hash)
        _check_format(served.manifest, request.format)
        if request.content_hash not in ("", *served.hashes):
            raise Conflict(f"{served.version.address} has other content here than the version that the host opened")
        data = request.queries
        if not request.width:
            raise InvalidInput("the request gives no width")
        if len(data) > min(MAX_QUERY_BYTES, 4 * request.width * MAX_QUERY_ROWS):
            raise InvalidInput(f"a request may hold {MAX_QUERY_ROWS} queries and {MAX_QUERY_BYTES} bytes at most")
        queries = check_queries(unpack(data, request.width, "the queries"), served.manifest)
        settings = served.manifest.settings.override(**{f.name: value for f, value in request.settings.ListFields()})
        lookups = await self._retriever.lookup(served, queries, settings, request.numbers)
        self._metrics.answered(served.version.bank, lookups, time.perf_counter() - started)
        return pb.RetrieveResponse(address=served.version.address, lookups=map(wire.lookup_to_message, lookups))

    async def Upload(self, _requests: Any, context: Context) -> pb.UploadResponse:
        first = await _next_request(context, pb.UploadRequest)
        if first is None or not (kind := first.WhichOneof("part") or "").endswith("header"):
            raise InvalidInput("an upload must begin with a header")
        header: pb.UploadHeader = getattr(first, kind)
        grant, loop = caller.get(), asyncio.get_running_loop()
        manifest = Manifest.from_message(header.manifest)
        grant.require(manifest.model, manifest.layer)

        def parts() -> Iterator[Change]:
            while request := asyncio.run_coroutine_threadsafe(_next_request(context, pb.UploadRequest), loop).result():
                if request.HasField("commit"):
                    return
                if not header.base and (request.WhichOneof("part") or "").startswith("kept"):
                    raise InvalidInput("the upload refers to a base, and its header names none")
                yield wire.change_from_message(request, manifest.width, manifest.key_width)
            raise DamagedBank("the upload ended without a commit")

        options = list(header.tags), header.upload_id, grant.name, dict(header.expect)
        base = await self._bases.of_upload(manifest, header)
        return pb.UploadResponse(manifest=await self._publish_parts(manifest, parts(), *options, base))

    async def GetOutline(
        self, request: pb.GetOutlineRequest, _context: Context
    ) -> AsyncIterator[pb.GetOutlineResponse]:
        base = await self._bases.at(request.address, request.width, request.key_width)
        for message in outline_messages(base):
            yield message

    async def Share(self, _requests: Any, context: Context) -> pb.ShareResponse:
        request = await _next_request(context, pb.ShareRequest) or pb.ShareRequest()
        version, grant, catalog = await self._resolve(request.address), caller.get(), self._catalog
        source, target = await asyncio.to_thread(catalog.manifest, version), Target.from_message(request.target)
        options = list(request.tags), request.upload_id, grant.name
        if request.map_size or request.map:
            async with self._mapping:
                mapping = await _receive_map(request, context)
                manifest = mapping.manifest(source, target)
                grant.require(manifest.model, manifest.layer)
                parts = mapping.parts(source, catalog.entries(version), partial(catalog.file, version))
                return pb.ShareResponse(manifest=await self._publish_parts(manifest, parts, *options))
        if known := await asyncio.to_thread(catalog.built_for, target.model, grant.sees):
            target = target.replace(num_layers=target.num_layers or known.num_layers, width=target.width or known.width)
        manifest = shared(source, target)
        grant.require(manifest.model, manifest.layer)
        return pb.ShareResponse(
            manifest=await self._announce(await self._publish(partial(catalog.share, version, manifest, *options)))
        )

    async def _publish_parts(
        self,
        manifest: Manifest,
        parts: Iterator[Change],
        tags: list[str],
        upload_id: str,
        actor: str,
        expect: dict[str, int] | None = None,
        base: Base | None = None,
    ) -> pb.Manifest:
        """They fill the cache on their way to the store, so that the first lookup is a warm one."""
        cache = self._retriever.cache
        with cache.receiving(manifest) as gathering:
            options = tags, upload_id, actor, expect, base, gathering
            version = await self._publish(partial(self._catalog.publish, manifest, parts, *options))
        await cache.take(version, manifest, gathering.chunk(version.content_id))
        return await self._announce(version)

    async def _publish(self, publish: Callable[[], Version]) -> Version:
        if self._uploads >= MAX_UPLOADS:
            raise Exhausted(f"the bank service is taking {MAX_UPLOADS} uploads already; try again later")
        self._uploads += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._upload_threads, publish)
        finally:
            self._uploads -= 1

    async def _announce(self, version: Version) -> pb.Manifest:
        self._retriever.cache.could_hold((await self._retriever.serve(version)).manifest)
        manifest = await self._describe(version)
        _log.info("published", extra={"fields": {"address": version.address, "entries": manifest.entries}})
        return manifest

    async def _write(self, change: Callable[..., _T], *arguments: Any) -> _T:
        """In threads of their own, so that writes which wait for Qdrant hold up no read."""
        return await asyncio.get_running_loop().run_in_executor(self._write_threads, change, *arguments)

    async def Download(self, request: pb.DownloadRequest, _context: Context) -> AsyncIterator[pb.DownloadResponse]:
        version = await self._resolve(request.address)
        yield pb.DownloadResponse(manifest=_check_format(await self._describe(version), request.format))

        def parts() -> Iterator[Part]:
            if not request.ids:
                yield from self._catalog.parts(version)
                return
            for entries in self._catalog.entries(version, list(request.ids)):
                yield from entries.blocks()

        try:
            async for part in _in_thread(parts()):
                yield pb.DownloadResponse(**wire.part_fields(part))
        except DamagedBank:
            await self._write(self._catalog.note_damage, version)
            raise

    async def GetVersion(self, request: pb.GetVersionRequest, _context: Context) -> pb.GetVersionResponse:
        manifest = await self._describe(await self._resolve(request.address))
        return pb.GetVersionResponse(manifest=_check_format(manifest, request.format))

    async def ListVersions(
        self, request: pb.ListVersionsRequest, _context: Context
    ) -> AsyncIterator[pb.ListVersionsResponse]:
        wanted = request.model, request.name, request.after, caller.get().sees
        versions, sent = await asyncio.to_thread(listed, self._catalog.store, *wanted), 0
        for bank, version in versions:
            try:
                manifest = await self._describe(version, bank)
            except (DamagedBank, BankNotFound):  # deleted since the bank was read
                continue
            last = (sent := sent + 1) == request.limit
            yield pb.ListVersionsResponse(manifest=manifest, more=last and next(versions, None) is not None)
            if last:
                return

    async def GetEvidence(
        self, request: pb.GetEvidenceRequest, _context: Context
    ) -> AsyncIterator[pb.GetEvidenceResponse]:
        version = await self._resolve(request.address)
        ids: Sequence[int] = list(request.ids)
        if request.questions and ids:
            raise InvalidInput("give ids or questions, not both")
        if request.questions:
            ids = await asyncio.to_thread(self._catalog.outlines.asking, version, list(request.questions))
        elif not ids:
            ids = range((await asyncio.to_thread(self._catalog.manifest, version)).entries)
        async for block in _in_thread(await asyncio.to_thread(self._catalog.evidence, version, ids)):
            own, ids = ids[: len(block)], ids[len(block) :]
            yield pb.GetEvidenceResponse(
                address=version.address, evidence=map(wire.evidence_to_message, block), ids=own
            )

    async def GetAttachment(
        self, request: pb.GetAttachmentRequest, _context: Context
    ) -> AsyncIterator[pb.GetAttachmentResponse]:
        version = await self._resolve(request.address)
        async for piece in _in_thread(self._catalog.attachment(version, request.name)):
            yield pb.GetAttachmentResponse(address=version.address, data=piece.data)

    async def SetTag(self, request: pb.SetTagRequest, _context: Context) -> pb.SetTagResponse:
        bank, label = await self._find(request.address)
        version = bank.resolve(label)
        move = request.tag, caller.get().name, version.number, _expect(request)
        await self._write(set_tag, self._catalog.store, bank, *move)
        return pb.SetTagResponse(manifest=await self._describe(version))

    async def RollBackTag(self, request: pb.RollBackTagRequest, _context: Context) -> pb.RollBackTagResponse:
        address = await self._change_tag(roll_back_tag, request)
        return pb.RollBackTagResponse(manifest=await self._describe(await self._resolve(address)))

    async def DeleteTag(self, request: pb.DeleteTagRequest, _context: Context) -> pb.DeleteTagResponse:
        await self._change_tag(remove_tag, request)
        return pb.DeleteTagResponse()

    async def _change_tag(self, change: Callable[..., _T], request: pb.RollBackTagRequest | pb.DeleteTagRequest) -> _T:
        (bank, _), grant = await self._tag(request.address), caller.get()
        arguments = bank, Address.parse(request.address), grant.name, _expect(request), grant.sees
        return await self._write(change, self._catalog.store, *arguments)

    async def GetTagHistory(self, request: pb.GetTagHistoryRequest, _context: Context) -> pb.GetTagHistoryResponse:
        _, tag = await self._tag(request.address)
        moves = [
            pb.TagMove(version=move.version, action=move.action, moved_at=move.moved_at, moved_by=move.moved_by)
            for move in tag.history()
        ]
        return pb.GetTagHistoryResponse(moves=moves)

    async def DeleteVersion(self, request: pb.DeleteVersionRequest, _context: Context) -> pb.DeleteVersionResponse:
        bank, label = await self._find(request.address)
        if not isinstance(label, int):
            raise InvalidInput(f"to delete a version, give its number, as in {bank}:{bank.resolve(label).number}")
        version = await self._write(self._catalog.delete, bank, label, request.force, caller.get().name)
        self._retriever.forget(version)
        _log.info("deleted", extra={"fields": {"address": version.address}})
        return pb.DeleteVersionResponse(address=version.address)

    async def EraseProblems(
        self, request: pb.EraseProblemsRequest, _context: Context
    ) -> AsyncIterator[pb.EraseProblemsResponse]:
        own = banks = await asyncio.to_thread(self._catalog.banks, caller.get().sees)
        if request.address:
            (found, _), layer = await self._find(request.address), Address.parse(request.address).layer
            if ":" in request.address.rpartition("/")[2]:
                raise InvalidInput("text is erased from all of a bank's versions, so give the bank without a version")
            own = [b for b in banks if (b.model, b.name) == (found.model, found.name) and layer in (None, b.layer)]
        eraser = Eraser(self._catalog, request.questions)
        async for version, entries, erased in _in_thread(eraser.run(own, banks, request.force, request.dry_run)):
            if erased:
                self._retriever.confirm(version)
                _log.info("erased", extra={"fields": {"address": version.address, "entries": entries}})
            yield pb.EraseProblemsResponse(
                address=version.address, entries=entries, erased=erased, content_hash=version.content_hash
            )

    async def SetEvaluation(self, request: pb.SetEvaluationRequest, _context: Context) -> pb.SetEvaluationResponse:
        version = await self._resolve(request.address)
        await self._write(self._catalog.set_evaluation, version, Evaluation.from_message(request.evaluation))
        return pb.SetEvaluationResponse(manifest=await self._describe(version))

    async def _find(self, text: str) -> tuple[Bank, int | str]:
        """Every address passes here or through `_served`, and so is checked against the token's namespaces."""
        address, grant = Address.parse(text), caller.get()
        if address.model is not None and address.layer is not None:
            grant.require(address.model, address.layer)
        return await asyncio.to_thread(find_bank, self._catalog.store, address, grant.sees), address.version

    async def _resolve(self, text: str) -> Version:
        bank, label = await self._find(text)
        self._retriever.confirm(version := bank.resolve(label))
        return version

    async def _served(self, text: str, content_hash: str) -> Served:
        served = await self._retriever.pinned(text, content_hash)
        served = served or await self._retriever.serve(await self._resolve(text))
        caller.get().require(served.version.model, served.version.layer)
        return served

    async def _tag(self, text: str) -> tuple[Bank, Tag]:
        bank, label = await self._find(text)
        if isinstance(label, int) or ":" not in text.rpartition("/")[2]:
            raise InvalidInput(f"give the bank with a tag, as in {bank.name}:prod")
        return bank, Tag(self._catalog.store, bank, label, caller.get().name)

    async def _describe(self, version: Version, bank: Bank | None = None) -> pb.Manifest:
        return (await asyncio.to_thread(self._catalog.describe, version, bank)).to_message(pb.Manifest)


def _check_format(manifest: _Described, newest: int) -> _Described:
    """A Conflict, since a host that follows a tag takes that as a reason to keep the version that it has."""
    address = f"{manifest.model}/{manifest.layer}/{manifest.name}:{manifest.version}"
    if newest < 4 and any(skill.checked for skill in manifest.skills):
        raise Conflict(
            f"bank {address} has fixes that a host must check against each question (format 4), and this client "
            "can't; upgrade rlc-bank on it"
        )
    encoded = manifest.HasField("encoder") if isinstance(manifest, pb.Manifest) else bool(manifest.encoder)
    if (encoded and newest < 3) or (manifest.skills and newest < 2):
        has = "an encoder (format 3)" if encoded else "skills (format 2)"
        applies, recipe = ("formats 1 and 2", "skills") if newest == 2 else ("format 1", "stepwise")
        raise Conflict(
            f"bank {address} has {has}, and this client "
            f"can apply only {applies}; upgrade rlc-bank on it, or use a bank built with --recipe {recipe}"
        )
    return manifest


def _expect(request: pb.SetTagRequest | pb.RollBackTagRequest | pb.DeleteTagRequest) -> int | None:
    return request.expect if request.HasField("expect") else None


async def _next_request(context: Context, kind: type[_T]) -> _T | None:
    try:
        request = await asyncio.wait_for(context.read(), UPLOAD_IDLE_SECONDS)
    except TimeoutError:
        raise ServiceUnavailable(f"the upload sent nothing for {UPLOAD_IDLE_SECONDS:.0f} s") from None
    return request if isinstance(request, kind) else None


async def _receive_map(first: pb.ShareRequest, context: Context) -> StateMap:
    if first.map_size > MAX_MAP_BYTES:
        raise InvalidInput(f"the map has {first.map_size} bytes; the limit is {MAX_MAP_BYTES}")
    data = io.BytesIO()
    data.write(first.map)
    while data.tell() < first.map_size and (request := await _next_request(context, pb.ShareRequest)):
        data.write(request.map)
    if data.tell() != first.map_size:
        raise DamagedBank(f"{data.tell()} bytes of the map came, and its map_size is {first.map_size}")
    try:
        return await asyncio.to_thread(StateMap.from_bytes, data.getvalue())
    except InvalidInput as error:
        raise InvalidInput(f"the map: {error}") from None


async def _in_thread(items: Iterator[_T]) -> AsyncIterator[_T]:
    while (item := await asyncio.to_thread(next, items, None)) is not None:
        yield item
