"""Errors as OpenAI's API words them."""

import logging

from pydantic import ValidationError

from rlc_proto.errors import OUT_OF_MEMORY, AnswerNotFound, InvalidInput, RlcError, is_out_of_memory

_log = logging.getLogger(__name__)


class Refusal(Exception):
    """An HTTP status, and the `body` that explains it."""

    def __init__(self, status: int, message: str, code: str | None = None, param: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        kind = "server_error" if status >= 500 else "invalid_request_error"
        self.body = {"error": {"message": message, "type": kind, "param": param, "code": code}}


class PromptTooLong(InvalidInput):
    """Clients know this error by its code, and shorten the conversation."""


class NoSuchVersion(InvalidInput):
    """A request names a tag or version that the host's bank does not have."""


def unsupported(name: str, how: str = "") -> Refusal:
    return Refusal(400, f"this host does not support {name}{how}", "unsupported_parameter", name)


def invalid_body(error: ValidationError) -> Refusal:
    fault = max(error.errors(), key=lambda each: len(each["loc"]))  # of a union's, the one that got furthest
    where = ".".join(str(part) for part in fault["loc"] if "[" not in str(part))
    return Refusal(400, f"{where or 'the body'}: {fault['msg']}", param=where or None)


def refusal_of(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, PromptTooLong):
        return Refusal(400, str(error), "context_length_exceeded")
    if isinstance(error, NoSuchVersion):
        return Refusal(404, str(error), "model_not_found", "model")
    if isinstance(error, AnswerNotFound):
        return Refusal(404, str(error), "answer_not_found", "id")
    if isinstance(error, RlcError):
        return Refusal(400 if isinstance(error, InvalidInput) else 503, str(error))
    if is_out_of_memory(error):
        return Refusal(503, f"the host is {OUT_OF_MEMORY}")
    _log.error("a request failed: %r", error)
    return Refusal(500, "the host failed; its log has the cause")
