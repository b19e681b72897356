"""The channel to a bank service: credentials, query streams, and gRPC's failures as typed errors."""

import atexit
import os
import queue
import re
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from rlc_proto import errors
from rlc_proto.errors import InvalidInput, RlcError, ServiceUnavailable
from rlc_proto.loopback import proxy_options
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
_FORK_TRIAL_SECONDS = 2.0
_BROKEN_PAUSES = (0.0, 0.0, 0.1)

_T = TypeVar("_T")


class ClientClosed(ServiceUnavailable):
    """A bank was used after its BankClient was closed, or in a process that can't use it."""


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
        try:
            roots = Path(ca_file).read_bytes() if ca_file else None
        except OSError as error:
            raise InvalidInput(f"can't read the CA file {ca_file}: {error.strerror}") from None
        self._tls, self._roots = tls, roots
        self._closed, self._opening = False, threading.Lock()
        self._link: _Link | None = None
        _open.add(self)

    @property
    def channel(self) -> grpc.Channel:
        return self._linked().channel

    @property
    def stub(self) -> BankServiceStub:
        return self._linked().stub

    def _linked(self) -> "_Link":
        """It connects at its first call, and again in a forked child."""
        with self._opening:
            if self._closed:
                raise ClientClosed("this BankClient is closed; use its banks inside its `with` block")
            if not self._link:
                _Forks.check(self._connect)
                self._link = _Link(self._connect())
            return self._link

    def _connect(self) -> grpc.Channel:
        options = [*_OPTIONS, *proxy_options(self.target)]
        if self._tls:
            return grpc.secure_channel(self.target, grpc.ssl_channel_credentials(self._roots), options)
        return grpc.insecure_channel(self.target, options)

    @contextmanager
    def translating(self, timeout: float | None = None) -> Iterator[None]:
        """`timeout` is only for the message, where the call has another than the connection's."""
        self._linked()
        try:
            yield
        except grpc.RpcError as error:
            code, details = error.code().name, " ".join((error.details() or "").split())
            if re.search(r"\bstatus: 413\b", details):
                raise errors.Exhausted(
                    f"a proxy before the bank service at {self.target} refuses so large a request (413); it counts a "
                    "whole stream, so in nginx set `client_max_body_size 0`"
                ) from None
            if code in _ERRORS:
                raise _ERRORS[code](details) from None
            if code == "DEADLINE_EXCEEDED":
                raise self._silent(timeout or self.timeout) from None
            if not _is_broken(error):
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
        request = health_pb2.HealthCheckRequest(service=SERVICE_NAME)
        response = self.repeating(lambda left: stub.Check(request, timeout=left), timeout)
        if response.status != response.SERVING:
            raise ServiceUnavailable(f"the bank service at {self.target} is draining or can't reach Qdrant")

    def repeating(self, call: Callable[[float], _T], timeout: float) -> _T:
        """For a call that is safe to repeat, and is given the seconds that are left.

        A balancer resets a stream that idles, grows too long or loses its replica, and the next one works.
        """
        deadline = time.monotonic() + timeout
        with self.translating(timeout):
            for pause in _BROKEN_PAUSES:
                try:
                    return call(deadline - time.monotonic())
                except grpc.RpcError as error:
                    refused = (error.details() or "").startswith("failed to connect")
                    if refused or not _is_broken(error) or time.monotonic() + pause >= deadline:
                        raise
                time.sleep(pause)
            return call(max(0.0, deadline - time.monotonic()))

    def retrieve(self, request: pb.RetrieveRequest, timeout: float) -> pb.RetrieveResponse:
        """One round trip on a stream that stays open. Threads that ask at once get a stream each."""

        def ask(left: float) -> pb.RetrieveResponse:
            idle = self._linked().idle
            try:
                stream, reused = idle.pop(), True
            except IndexError:
                stream, reused = _Stream(self), False
            try:
                response = stream.ask(request, max(0.0, left))
            except BaseException as error:
                stream.close()
                # It may have broken while idle, with the service long since back.
                if (
                    reused
                    and isinstance(error, grpc.RpcError)
                    and (_is_broken(error) or error.code().name == "UNKNOWN")
                ):
                    return ask(left)
                if isinstance(error, queue.Empty):
                    raise self._silent(timeout) from None
                raise
            idle.append(stream)
            return response

        return self.repeating(ask, timeout)

    def close(self) -> None:
        with self._opening:
            self._closed, link, self._link = True, self._link, None
        _open.discard(self)
        if link:
            link.close()

    def _silent(self, timeout: float) -> ServiceUnavailable:
        return ServiceUnavailable(f"the bank service at {self.target} gave no answer in {timeout:g} s")


def _is_broken(error: grpc.RpcError) -> bool:
    """Whether the way to the service failed, and not the service. gRPC calls a proxy's reset INTERNAL."""
    code = error.code().name
    return code in ("UNAVAILABLE", "CANCELLED") or (code == "INTERNAL" and "RST_STREAM" in (error.details() or ""))


class _Link:
    """A channel, and the query streams that are idle on it."""

    def __init__(self, channel: grpc.Channel) -> None:
        self.channel, self.stub, self.idle = channel, BankServiceStub(channel), list[_Stream]()
        self.forgotten = weakref.finalize(self, _close_all, self.idle)  # their threads would keep them open for good

    def close(self) -> None:
        _close_all(self.idle)
        self.channel.close()


class _Forks:
    """A forked child connects anew, which works only if gRPC's own handlers have restarted its threads there."""

    inherited: ClassVar[list[_Link]] = []
    """The parent's links. They are never touched again, not even to be closed."""
    alive: bool | None = True

    @classmethod
    def in_child(cls) -> None:
        for connection in _open:
            if link := connection._link:
                link.forgotten.detach()
                cls.inherited.append(link)
                cls.alive = None
            connection._link, connection._opening = None, threading.Lock()

    @classmethod
    def check(cls, connect: Callable[[], grpc.Channel]) -> None:
        """Without those threads a call would hang, whatever its timeout. So the first is made in a thread."""

        def call() -> None:
            with connect() as channel, suppress(grpc.RpcError):
                stub: Any = health_pb2_grpc.HealthStub(channel)
                stub.Check(health_pb2.HealthCheckRequest(), timeout=_FORK_TRIAL_SECONDS / 4)
            cls.alive = True

        if cls.alive is None and os.environ.get("GRPC_ENABLE_FORK_SUPPORT", "").lower() not in ("0", "false", "no"):
            (trial := threading.Thread(target=call, daemon=True)).start()
            trial.join(_FORK_TRIAL_SECONDS)
        if not cls.alive:
            cls.alive = False
            raise ClientClosed(
                "this process was forked while a BankClient was connected, and gRPC does not work in it; set "
                "GRPC_ENABLE_FORK_SUPPORT=1, make the client's first call after the fork, or start workers with 'spawn'"
            )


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
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Forks.in_child)


@atexit.register
def _wind_down() -> None:
    """Python freezes daemon threads at exit. One caught holding a call's lock would hang or abort the process."""
    if not _Forks.alive:
        return
    for connection in list(_open):
        connection.close()
    deadline = time.monotonic() + 1
    for thread in _call_threads():
        thread.join(max(0, deadline - time.monotonic()))


def _call_threads() -> list[threading.Thread]:
    """Ours and gRPC's, which has no handle on them."""
    modules = {thread: getattr(getattr(thread, "_target", None), "__module__", "") for thread in threading.enumerate()}
    return [thread for thread, module in modules.items() if str(module).startswith(("grpc.", __name__))]
