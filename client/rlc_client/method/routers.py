"""Routers: the probability that a problem is better off with the bank. They travel as a version's attachments."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.numpy import load
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from rlc_client.banks.bank import Bank
from rlc_proto.address import check_attachment_name
from rlc_proto.errors import DamagedBank, first_line
from rlc_proto.vectors import Floats

FOLDER = "router/"
LINEAR = f"{FOLDER}linear.safetensors"
CLASSIFIER = f"{FOLDER}classifier/"
THRESHOLD = 0.5
MAX_TOKENS = 768


class LinearRouter:
    """A logistic probe on the first query, which the host has at hand."""

    def __init__(self, weight: Floats, bias: float) -> None:
        self._weight = weight
        self._bias = bias

    def probabilities(self, _questions: Sequence[str], states: Floats) -> list[float]:
        logits = states.astype(np.float64) @ self._weight + self._bias
        return [float(p) for p in (1 + np.tanh(logits / 2)) / 2]


class ClassifierRouter:
    """The paper's router: a sequence classifier on the problem's text. Class 1 is *rescued*."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        self.model = model
        self.tokenizer = tokenizer

    def logits(self, question: str) -> torch.Tensor:
        """[2]. One text a call: classifiers differ in how they find a padded row's last token."""
        limit = min(MAX_TOKENS, self.tokenizer.model_max_length)
        ids = self.tokenizer(question, truncation=True, max_length=limit, return_tensors="pt").input_ids
        logits: torch.Tensor = self.model(input_ids=ids.to(self.model.device)).logits[0]
        return logits.float()

    @torch.no_grad()
    def probabilities(self, questions: Sequence[str], _states: Floats) -> list[float]:
        return [float(self.logits(question).softmax(dim=0)[1]) for question in questions]


Router = LinearRouter | ClassifierRouter


def has_router(bank: Bank) -> bool:
    return any(name.startswith(FOLDER) for name in bank.manifest.attachments)


def load_router(bank: Bank, device: torch.device) -> Router | None:
    """A bank's files are untrusted: only safetensors weights are read, and no code of theirs runs."""
    names = bank.manifest.attachments
    if not has_router(bank):
        return None
    files = {name: bank.attachment(name) for name in names if name.startswith(FOLDER)}
    try:
        if LINEAR in files:
            tensors = load(files[LINEAR])
            return LinearRouter(tensors["weight"].reshape(bank.manifest.width), float(tensors["bias"].item()))
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            for name, data in files.items():
                if name.startswith(CLASSIFIER) and not name.startswith(
                    f"{CLASSIFIER}adapter"
                ):  # it would name a hub id
                    (Path(folder) / Path(check_attachment_name(name)).name).write_bytes(data)
            closed: dict[str, Any] = {"trust_remote_code": False, "local_files_only": True}
            model = AutoModelForSequenceClassification.from_pretrained(
                folder, use_safetensors=True, attn_implementation="eager", **closed
            )
            return ClassifierRouter(model.to(device).eval(), AutoTokenizer.from_pretrained(folder, **closed))
    except (OSError, ValueError, KeyError, SafetensorError) as error:
        raise DamagedBank(f"the router of bank {bank.address} does not load: {first_line(error)}") from None
