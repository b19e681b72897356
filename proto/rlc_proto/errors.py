"""Every error that rlc-bank raises on purpose. The message is one line, fit to show to a user."""


class RlcError(Exception):
    """The root of them all."""

    status = "INTERNAL"
    """The name of the gRPC status code that carries this error between service and host."""


class InvalidInput(RlcError, ValueError):
    """An argument, file or vector breaks a rule."""

    status = "INVALID_ARGUMENT"


class BankNotFound(RlcError, LookupError):
    """An address names no version."""

    status = "NOT_FOUND"


class AnswerNotFound(RlcError, LookupError):
    """An id names no recorded answer."""

    status = "NOT_FOUND"


class DamagedBank(RlcError):
    """A bank's content is not what its manifest says."""

    status = "DATA_LOSS"


class ServiceUnavailable(RlcError, ConnectionError):
    """The bank service, or the Qdrant behind it, can't be reached or started."""

    status = "UNAVAILABLE"


class Conflict(RlcError):
    """The bank is not in the state that a call requires: a tag has moved, or still holds a version."""

    status = "FAILED_PRECONDITION"


class AccessDenied(RlcError, PermissionError):
    """The token does not allow this."""

    status = "PERMISSION_DENIED"


class Unauthenticated(AccessDenied):
    """The service wants a token and got none that it knows."""

    status = "UNAUTHENTICATED"


class Exhausted(RlcError):
    """The service is out of streams or disk space."""

    status = "RESOURCE_EXHAUSTED"


class ModelMismatch(InvalidInput):
    """A bank was built for another model."""


class MissingExtra(RlcError, ImportError):
    """A feature needs packages that this install lacks."""

    def __init__(self, feature: str, extra: str, module: str | None) -> None:
        super().__init__(
            f"{feature} needs the [{extra}] extra ({module} is not installed); "
            f'install rlc-bank[{extra}], from a checkout with `pip install ".[{extra}]"`'
        )


def first_line(error: BaseException) -> str:
    """A library's error, shortened to fit in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__


OUT_OF_MEMORY = "out of memory; lower --batch-size or --max-new-tokens, or on a host --engine-option cache_tokens"


def is_out_of_memory(error: BaseException) -> bool:
    """torch has a class for an accelerator's, and only words for a CPU's."""
    named = type(error).__name__ in ("MemoryError", "OutOfMemoryError")
    return named or any(words in str(error) for words in ("out of memory", "can't allocate memory"))
