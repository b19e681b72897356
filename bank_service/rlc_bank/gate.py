"""What every call passes through: its token, the limit on open streams, status codes, counts and the log."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from contextvars import ContextVar
from typing import Any

import grpc

from rlc_bank.access import Grant, Tokens
from rlc_bank.metrics import Metrics
from rlc_proto.errors import AccessDenied, Exhausted, RlcError

caller: ContextVar[Grant] = ContextVar("caller")
"""What the current call may do."""

_HEALTH = "/grpc.health.v1.Health/"
# Whatever is not listed needs write access, so a call added later is closed until someone decides otherwise.
_READING = {
    "Retrieve",
    "Download",
    "GetVersion",
    "ListVersions",
    "GetOutline",
    "GetEvidence",
    "GetAttachment",
    "GetTagHistory",
    "VerifyLogs",
    "ServerReflectionInfo",
    "GetAccess",
}
_ANSWER_RIGHTS = {
    "RecordAnswers": "record",
    "SendFeedback": "feedback",
    "DeleteAnswers": "delete",
    **dict.fromkeys(["GetAnswer", "ListAnswers", "FindAlikeAnswers", "CountAnswers"], "read"),
}
"""These calls go by a token's rights to answers, whatever its access to banks."""
_ROUTINE = _READING | (_ANSWER_RIGHTS.keys() - {"DeleteAnswers"})
"""They are logged only at the debug level."""

_log = logging.getLogger(__name__)


class Gate(grpc.aio.ServerInterceptor):
    """Health checks alone pass without a token: probes have none."""

    def __init__(self, tokens: Tokens | None, max_streams: int, metrics: Metrics) -> None:
        self._tokens = tokens
        self._max_streams = max_streams
        self._metrics = metrics
        self._open = 0
        metrics.open_streams.set_function(lambda: self._open)

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        handler = await continuation(handler_call_details)
        if handler is None or handler_call_details.method.startswith(_HEALTH):
            return handler
        method = handler_call_details.method.rpartition("/")[2]
        kind = "_".join(
            "stream" if many else "unary" for many in (handler.request_streaming, handler.response_streaming)
        )
        behaviour = getattr(handler, kind)

        async def guarded(request: Any, context: grpc.aio.ServicerContext[Any, Any]) -> Any:
            async with self._admitted(method, context):
                outcome = behaviour(request, context)
                if not isinstance(outcome, AsyncIterator):
                    return await outcome
                async for response in outcome:
                    await context.write(response)
                return None

        return handler._replace(**{kind: guarded})

    @asynccontextmanager
    async def _admitted(self, method: str, context: grpc.aio.ServicerContext[Any, Any]) -> AsyncIterator[None]:
        status, fields = "OK", {"method": method, "peer": context.peer()}
        self._open += 1
        try:
            grant = self._tokens.grant(context.invocation_metadata()) if self._tokens else Grant()
            fields["token"] = grant.name
            if right := _ANSWER_RIGHTS.get(method):
                if right not in grant.answers:
                    raise AccessDenied(f'token {grant.name!r} lacks the right "{right}" in its list of `answers`')
            elif not grant.write and method not in _READING:
                raise AccessDenied(f"token {grant.name!r} is read-only")
            if self._open > self._max_streams:
                raise Exhausted(f"the bank service has {self._max_streams} streams open, which is its limit")
            caller.set(grant)
            yield
        except RlcError as error:
            status, fields["cause"] = error.status, str(error)
        except asyncio.CancelledError:
            status = "CANCELLED"
            raise
        except Exception:
            if context.cancelled() or context.done():  # a write to a host that has left
                status = "CANCELLED"
            else:
                status, fields["cause"] = "INTERNAL", "the bank service failed; its log has the cause"
                _log.exception("fault", extra={"fields": fields})
        finally:
            self._open -= 1
            self._metrics.calls.labels(method, status).inc()
            level = logging.INFO if "cause" in fields or method not in _ROUTINE else logging.DEBUG
            _log.log(level, "call", extra={"fields": {**fields, "status": status}})
        if "cause" in fields:
            await context.abort(grpc.StatusCode[status], fields["cause"][:2000])
