"""Runs the service on a port: TLS, health, reflection, metrics, sweeping, and a clean stop."""

import asyncio
import logging
import re
import socket
import ssl
import sys
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Future
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import start_http_server

from rlc_bank.access import Tokens
from rlc_bank.answers.servicer import Answers
from rlc_bank.catalog import Catalog
from rlc_bank.copies import Copies
from rlc_bank.gate import Gate
from rlc_bank.log import read_all_banks
from rlc_bank.maintenance import Maintenance
from rlc_bank.metrics import Metrics
from rlc_bank.preloading import preload_tagged
from rlc_bank.retriever import Retriever
from rlc_bank.servicer import Servicer
from rlc_bank.stores import Store
from rlc_proto.errors import InvalidInput, RlcError, ServiceUnavailable, first_line
from rlc_proto.limits import ANSWER_DAYS, ANSWERS_KEPT, CACHE_MB, COPIES_MB
from rlc_proto.loopback import is_loopback
from rlc_proto.retention import Retention
from rlc_proto.v1 import answers_pb2, answers_pb2_grpc, bank_pb2_grpc, maintenance_pb2, maintenance_pb2_grpc
from rlc_proto.wire import MESSAGE_OPTIONS, SERVICE_NAME

if sys.platform == "win32":
    from asyncio import run as run_loop
else:
    from uvloop import run as run_loop  # a lookup spends less time in it

_HEALTH_SECONDS = 2.0
_SWEEP_SECONDS = 600.0
_LOADING_SECONDS = 10.0
_MAINTENANCE = maintenance_pb2.DESCRIPTOR.services_by_name["MaintenanceService"].full_name
_ANSWERS = answers_pb2.DESCRIPTOR.services_by_name["AnswerService"].full_name
_OPTIONS = [
    *MESSAGE_OPTIONS,
    ("grpc.so_reuseport", 0),  # or a second server would share the port, silently
    # Finds hosts that vanished, and lets hosts ping as often as BankClient does.
    ("grpc.keepalive_time_ms", 60_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Config:
    listen: str = "127.0.0.1:0"
    cache_bytes: int = CACHE_MB << 20
    max_streams: int = 4096
    tokens: Tokens | None = None
    allow_anonymous: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None
    metrics: str | None = None
    drain_seconds: float = 25.0
    copies: Path | None = None
    """The folder for local copies of cached versions."""
    copies_bytes: int = COPIES_MB << 20
    preload: bool = True
    """Whether to read the logs before listening, and to load tagged versions before hosts ask for them."""
    retention: Retention | None = None
    """With one, every bank is pruned at start and every ten minutes."""
    answers_kept: int = ANSWERS_KEPT
    answer_days: float = ANSWER_DAYS

    def __post_init__(self) -> None:
        if not (is_loopback(_split(self.listen)[0]) or self.tokens or self.allow_anonymous):
            raise InvalidInput(
                f"listening on {self.listen} without tokens lets anyone who can reach it read and delete banks; "
                "give --tokens FILE, or --allow-anonymous"
            )
        if (self.tls_cert is None) != (self.tls_key is None):
            raise InvalidInput("TLS needs both a certificate and its key")


@dataclass(frozen=True)
class Endpoints:
    """Where the service listens, with port 0 replaced by the one it got."""

    target: str
    metrics: str | None


@asynccontextmanager
async def serving(store: Store, config: Config) -> AsyncIterator[Endpoints]:
    """Serves inside the block, and drains when it ends. The store stays the caller's to close."""
    catalog, metrics = await asyncio.to_thread(Catalog, store), Metrics()
    copies = Copies(config.copies, config.copies_bytes) if config.copies and config.copies_bytes else None
    retriever = Retriever(catalog, config.cache_bytes, metrics, copies)
    servicer, status = Servicer(catalog, retriever, metrics), health.aio.HealthServicer()
    server = grpc.aio.server(interceptors=[Gate(config.tokens, config.max_streams, metrics)], options=_OPTIONS)
    bank_pb2_grpc.add_BankServiceServicer_to_server(servicer, server)
    maintenance = Maintenance(catalog, retriever)
    maintenance_pb2_grpc.add_MaintenanceServiceServicer_to_server(maintenance, server)
    answers = Answers(store, config.answers_kept, config.answer_days, guarded=bool(config.tokens))
    answers_pb2_grpc.add_AnswerServiceServicer_to_server(answers, server)
    health_pb2_grpc.add_HealthServicer_to_server(status, server)
    reflection.enable_server_reflection(
        [SERVICE_NAME, _MAINTENANCE, _ANSWERS, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )

    async with AsyncExitStack() as stack:
        stack.callback(retriever.close)
        stack.callback(answers.close)
        stack.push_async_callback(servicer.close)
        exported = stack.enter_context(_exporting(metrics, config.metrics)) if config.metrics else None
        if config.preload:  # so that no host's deadline has to cover the reading of a long log
            with suppress(RlcError, TimeoutError):
                await asyncio.wait_for(asyncio.to_thread(read_all_banks, store), _LOADING_SECONDS)
        target = _bind(server, config)
        await status.set(SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)
        await server.start()
        chores = [asyncio.create_task(_watch(store, status)), asyncio.create_task(_sweep(catalog))]
        chores.append(asyncio.create_task(answers.keep_trimming()))
        if config.retention:
            chores.append(asyncio.create_task(_prune(store, maintenance, config.retention)))
        if config.preload and config.cache_bytes:
            chores.append(asyncio.create_task(preload_tagged(catalog, retriever)))
        try:
            _log.info("listening", extra={"fields": {"target": target, "metrics": exported}})
            yield Endpoints(target, exported)
        finally:
            _log.info("draining")
            for chore in chores:
                chore.cancel()
            await status.enter_graceful_shutdown()
            servicer.drain()
            await server.stop(config.drain_seconds)


@contextmanager
def serving_in_thread(store: Store, config: Config | None = None) -> Iterator[Endpoints]:
    """`serving`, for callers without an event loop."""
    started: Future[Endpoints] = Future()
    stop: Future[None] = Future()

    async def run() -> None:
        try:
            async with serving(store, config or Config()) as endpoints:
                started.set_result(endpoints)
                await asyncio.wrap_future(stop)
        except Exception as error:
            if started.done():
                raise
            started.set_exception(error)

    thread = threading.Thread(target=lambda: run_loop(run()), name="bank-service", daemon=True)
    thread.start()
    try:
        yield started.result()
    finally:
        stop.set_result(None)
        thread.join()


async def _watch(store: Store, status: health.aio.HealthServicer) -> None:
    """BankService is healthy while Qdrant answers. The process as a whole (the empty name) is, regardless."""
    healthy = True
    while True:
        await asyncio.sleep(_HEALTH_SECONDS)
        cause = None
        try:
            await asyncio.to_thread(store.get, "format")
        except RlcError as error:
            cause = str(error)
        if healthy != (cause is None):
            healthy = cause is None
            _log.warning("qdrant is back" if healthy else "qdrant is away", extra={"fields": {"cause": cause}})
            states = health_pb2.HealthCheckResponse
            await status.set(SERVICE_NAME, states.SERVING if healthy else states.NOT_SERVING)


async def _sweep(catalog: Catalog) -> None:
    while True:
        try:
            if freed := await asyncio.to_thread(catalog.sweep):
                _log.info("swept", extra={"fields": {"contents": freed}})
        except (RlcError, OSError) as error:
            _log.warning("sweep failed", extra={"fields": {"cause": str(error)}})
        await asyncio.sleep(_SWEEP_SECONDS)


async def _prune(store: Store, maintenance: Maintenance, retention: Retention) -> None:
    while True:
        banks = []
        with suppress(RlcError):  # the sweep tells of it
            banks = await asyncio.to_thread(read_all_banks, store)
        for bank in banks:
            try:
                async for _ in maintenance.prune(bank, retention):
                    pass
            except (RlcError, OSError) as error:
                _log.warning("prune failed", extra={"fields": {"bank": str(bank), "cause": str(error)}})
        await asyncio.sleep(_SWEEP_SECONDS)


def _bind(server: grpc.aio.Server, config: Config) -> str:
    host, port = _split(config.listen)
    try:
        # gRPC tells neither why a port is refused nor that it got only one of a name's addresses.
        for family, _, _, _, address in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[:1]:
            socket.create_server(address, family=family).close()
    except OSError as error:
        raise ServiceUnavailable(f"can't listen on {config.listen}: {str(error.strerror).partition(' (')[0]}") from None
    try:
        if config.tls_cert and config.tls_key:
            port = server.add_secure_port(config.listen, _credentials(config.tls_cert, config.tls_key))
        else:
            port = server.add_insecure_port(config.listen)
    except RuntimeError as error:
        raise ServiceUnavailable(f"can't listen on {config.listen}: {first_line(error)}") from None
    return f"{config.listen.rpartition(':')[0]}:{port}"


def _credentials(cert: Path, key: Path) -> grpc.ServerCredentials:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InvalidInput(f"{cert} and {key} are not a PEM certificate and its key: {first_line(error)}") from None
    return grpc.ssl_server_credentials([(key.read_bytes(), cert.read_bytes())])


@contextmanager
def _exporting(metrics: Metrics, address: str) -> Iterator[str]:
    host, port = _split(address)
    try:
        exporter, _ = start_http_server(port, host, metrics.registry)
    except OSError as error:
        raise ServiceUnavailable(f"can't serve metrics on {address}: {error.strerror}") from None
    with exporter:
        try:
            yield f"{address.rpartition(':')[0]}:{exporter.server_port}"
        finally:
            exporter.shutdown()


def _split(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):([0-9]{1,5})", address)
    if not match or int(match[3]) > 65535:
        raise InvalidInput(f"{address!r} is not HOST:PORT, as in 127.0.0.1:50051 or [::1]:50051")
    return match[1] or match[2], int(match[3])
