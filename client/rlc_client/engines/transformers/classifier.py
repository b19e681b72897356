"""The paper's router, which needs torch whichever engine runs the model."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from rlc_client.method.router_files import CLASSIFIER, MAX_TOKENS
from rlc_proto.address import check_attachment_name
from rlc_proto.vectors import Floats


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


def load_classifier(files: Mapping[str, bytes], device: torch.device | str) -> ClassifierRouter:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, data in files.items():
            if name.startswith(CLASSIFIER) and not name.startswith(f"{CLASSIFIER}adapter"):  # it would name a hub id
                (Path(folder) / Path(check_attachment_name(name)).name).write_bytes(data)
        closed: dict[str, Any] = {"trust_remote_code": False, "local_files_only": True}
        model = AutoModelForSequenceClassification.from_pretrained(
            folder, use_safetensors=True, attn_implementation="eager", **closed
        )
        return ClassifierRouter(model.to(device).eval(), AutoTokenizer.from_pretrained(folder, **closed))
