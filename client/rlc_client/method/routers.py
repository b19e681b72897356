"""Routers: the probability that a problem is better off with the bank. They travel as a version's attachments."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load

from rlc_client.banks.bank import Bank
from rlc_client.method.router_files import CLASSIFIER as CLASSIFIER
from rlc_client.method.router_files import FOLDER as FOLDER
from rlc_client.method.router_files import LINEAR as LINEAR
from rlc_client.method.router_files import MAX_TOKENS as MAX_TOKENS
from rlc_proto.errors import DamagedBank, MissingExtra, first_line
from rlc_proto.vectors import Floats

THRESHOLD = 0.5


class Router(Protocol):
    def probabilities(self, questions: Sequence[str], states: Floats, /) -> list[float]: ...


class LinearRouter:
    """A logistic probe on the first query, which the host has at hand."""

    def __init__(self, weight: Floats, bias: float) -> None:
        self._weight = weight
        self._bias = bias

    def probabilities(self, _questions: Sequence[str], states: Floats) -> list[float]:
        logits = states.astype(np.float64) @ self._weight + self._bias
        return [float(p) for p in (1 + np.tanh(logits / 2)) / 2]


def has_router(bank: Bank) -> bool:
    return any(name.startswith(FOLDER) for name in bank.manifest.attachments)


def load_router(bank: Bank, device: Any) -> Router | None:
    """A bank's files are untrusted: only safetensors weights are read, and no code of theirs runs."""
    names = bank.manifest.attachments
    if not has_router(bank):
        return None
    files = {name: bank.attachment(name) for name in names if name.startswith(FOLDER)}
    try:
        if LINEAR in files:
            tensors = load(files[LINEAR])
            return LinearRouter(tensors["weight"].reshape(bank.manifest.key_width), float(tensors["bias"].item()))
        from rlc_client.engines.transformers.classifier import load_classifier

        return load_classifier(files, device)
    except ModuleNotFoundError as error:
        feature = f"the router of bank {bank.address}, a classifier that --no-router does without,"
        raise MissingExtra(feature, "model", error.name) from None
    except (OSError, ValueError, KeyError, SafetensorError) as error:
        raise DamagedBank(f"the router of bank {bank.address} does not load: {first_line(error)}") from None
