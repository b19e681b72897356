"""The client SDK. `BankClient` needs no torch; `Corrector` and `load_model` need an engine's extra."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rlc_client.banks.bank import Bank, LocalBank
from rlc_client.banks.client import BankClient
from rlc_client.method.conversation import Conversation
from rlc_proto import old_names
from rlc_proto.answers import RecordedAnswer
from rlc_proto.errors import (
    AccessDenied,
    AnswerNotFound,
    BankNotFound,
    Conflict,
    DamagedBank,
    Exhausted,
    InvalidInput,
    MissingExtra,
    ModelMismatch,
    RlcError,
    ServiceUnavailable,
)
from rlc_proto.retrieval import Correction

if TYPE_CHECKING:
    from rlc_client.engines.models import load_model as load_model
    from rlc_client.method.corrector import Corrector as Corrector
    from rlc_client.method.sampling import Sampling as Sampling

__all__ = [
    "AccessDenied",
    "AnswerNotFound",
    "Bank",
    "BankClient",
    "BankNotFound",
    "Conflict",
    "Conversation",
    "Correction",
    "DamagedBank",
    "Exhausted",
    "InvalidInput",
    "LocalBank",
    "MissingExtra",
    "ModelMismatch",
    "RecordedAnswer",
    "RlcError",
    "ServiceUnavailable",
]

_LAZY = {"Corrector": "method.corrector", "Sampling": "method.sampling", "load_model": "engines.models"}

old_names.keep_importable()


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
    except ModuleNotFoundError as error:
        raise MissingExtra(name, "model", error.name) from None
