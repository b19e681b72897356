"""The channel to a bank service: credentials, query streams, and gRPC's failures as typed errors."""

import atexit
import os
import queue
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from rlc_proto import errors
from rlc_proto.errors import InvalidInput, RlcError, ServiceUnavailable
from rlc_proto.v1 import bank_pb2 as pb
from rlc_proto.v1.bank_pb2_grpc import BankServiceStub
from rlc_proto.wire import MESSAGE_OPTIONS, SERVICE_NAME

_ERRORS: dict[str, type[RlcError]] = {
    kind.status: kind
    for kind in (
        errors.InvalidInput,
        errors.BankNotFound,
        errors.DamagedBank,
        errors.Conflict,
        errors.AccessDenied,
        errors.Unauthenticated,
        errors.Exhausted,
    )
}
_OPTIONS = [
    *MESSAGE_OPTIONS,
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 2000),
    ("grpc.use_local_subchannel_pool", 1),  # or a new client would inherit an old one's backoff
]


class ClientClosed(ServiceUnavailable):
    """A bank was used after its BankClient was closed."""


class Connection:
    def __init__(self, target: str, token: str | None, tls: bool, ca_file: str | Path | None, timeout: float) -> None:
        tls = tls or bool(ca_file) or target.startswith("grpcs://")
        self.target = target.removeprefix("grpcs://").removeprefix("grpc://")
        if not self.target.strip() or self.target.startswith(("http://", "https://")):
            raise InvalidInput(f"server {target!r} must be HOST:PORT, or grpcs://HOST:PORT for TLS")
        token = (token or os.environ.get("RLC_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise InvalidInput("the token must be printable ASCII")
        self.metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self.timeout = timeout
        if tls:
            try:
                roots = Path(ca_file).read_bytes() if ca_file else None
            except OSError as error:
                raise InvalidInput(f"can't read the CA file {ca_file}: {error.strerror}") from None
            self.channel = grpc.secure_channel(self.target, grpc.ssl_channel_credentials(roots), _OPTIONS)
        else:
            self.channel = grpc.insecure_channel(self.target, _OPTIONS)
        self.stub = BankServiceStub(self.channel)
        self._idle: list[_Stream] = []
        weakref.finalize(self, _close_all, self._idle)  # their threads would keep them open for good
        self._closed = False
        _open.add(self)

    @contextmanager
    def translating(self, timeout: float | None = None) -> Iterator[None]:
        """`timeout` is only for the message, where the call has another than the connection's."""
        if self._closed:
            raise ClientClosed("this BankClient is closed; use its banks inside its `with` block")
        try:
            yield
        except grpc.RpcError as error:
            code, details = error.code().name, " ".join((error.details() or "").split())
            if code in _ERRORS:
                raise _ERRORS[code](details) from None
            if code == "DEADLINE_EXCEEDED":
                raise self._silent(timeout or self.timeout) from None
            if code not in ("UNAVAILABLE", "CANCELLED"):
                raise RlcError(f"the bank service at {self.target} answered {code}: {details}") from None
            if details.startswith("failed to connect"):
                details = (
                    f"{details.rpartition(': ')[2]}; is `rlc-bank serve` running there, with the same TLS setting?"
                )
            raise ServiceUnavailable(f"the bank service at {self.target} is unavailable: {details}") from None
        except ValueError:  # gRPC's word for a channel that another thread has just closed
            if self._closed:
                raise ClientClosed("this BankClient is closed") from None
            raise

    def check_health(self, timeout: float) -> None:
        stub: Any = health_pb2_grpc.HealthStub(self.channel)
        with self.translating(timeout):
            response = stub.Check(health_pb2.HealthCheckRequest(service=SERVICE_NAME), timeout=timeout)
        if response.status != response.SERVING:
            raise ServiceUnavailable(f"the bank service at {self.target} is draining or can't reach Qdrant")

    def retrieve(self, request: pb.RetrieveRequest, timeout: float) -> pb.RetrieveResponse:
        """One round trip on a stream that stays open. Threads that ask at once get a stream each."""
        with self.translating():
            try:
                stream, reused = self._idle.pop(), True
            except IndexError:
                stream, reused = _Stream(self), False
            try:
                response = stream.ask(request, timeout)
            except BaseException as error:
                stream.close()
                # It may have broken while idle, with the service long since back.
                if reused and isinstance(error, grpc.RpcError) and error.code().name in ("UNAVAILABLE", "CANCELLED"):
                    return self.retrieve(request, timeout)
                if isinstance(error, queue.Empty):
                    raise self._silent(timeout) from None
                raise
        self._idle.append(stream)
        return response

    def close(self) -> None:
        self._closed = True
        _open.discard(self)
        _close_all(self._idle)
        self.channel.close()

    def _silent(self, timeout: float) -> ServiceUnavailable:
        return ServiceUnavailable(f"the bank service at {self.target} gave no answer in {timeout:g} s")


class _Stream:
    """gRPC has deadlines only for whole streams, so a thread reads this one and `ask` waits on that."""

    def __init__(self, connection: Connection) -> None:
        self._requests: queue.SimpleQueue[pb.RetrieveRequest | None] = queue.SimpleQueue()
        self._responses: queue.SimpleQueue[pb.RetrieveResponse | Exception] = queue.SimpleQueue()
        self._call = connection.stub.Retrieve(iter(self._requests.get, None), metadata=connection.metadata)
        threading.Thread(target=self._read, name="rlc_replies", daemon=True).start()

    def _read(self) -> None:
        try:
            for response in self._call:
                self._responses.put(response)
            self._responses.put(ServiceUnavailable("the bank service ended the query stream"))
        except grpc.RpcError as error:
            self._responses.put(error)

    def ask(self, request: pb.RetrieveRequest, timeout: float) -> pb.RetrieveResponse:
        self._requests.put(request)
        response = self._responses.get(timeout=timeout)
        if isinstance(response, Exception):
            raise response
        return response

    def close(self) -> None:
        self._requests.put(None)
        self._call.cancel()


def _close_all(streams: list[_Stream]) -> None:
    while streams:
        streams.pop().close()


_open: weakref.WeakSet[Connection] = weakref.WeakSet()


@atexit.register
def _wind_down() -> None:
    """Python freezes daemon threads at exit. One caught holding a call's lock would hang or abort the process."""
    for connection in list(_open):
        connection.close()
    deadline = time.monotonic() + 1
    for thread in _call_threads():
        thread.join(max(0, deadline - time.monotonic()))


def _call_threads() -> list[threading.Thread]:
    """Ours and gRPC's, which has no handle on them."""
    modules = {thread: getattr(getattr(thread, "_target", None), "__module__", "") for thread in threading.enumerate()}
    return [thread for thread, module in modules.items() if str(module).startswith(("grpc.", __name__))]
