"""Training a router on the problems that a bank rescued against those that it destroyed."""

import random
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import save
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from rlc_builder.lessons import unknown_to, without
from rlc_builder.workshop import Workshop
from rlc_client.banks.bank import LocalBank
from rlc_client.engines.transformers.classifier import ClassifierRouter
from rlc_client.engines.transformers.loading import locate
from rlc_client.engines.transformers.queries import first_queries
from rlc_client.method import routers
from rlc_evaluator.problems import Problem
from rlc_evaluator.progress import progress
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput, RlcError, first_line
from rlc_proto.manifest import Manifest
from rlc_proto.questions import same_question

LEAST_LABELS = 10
"""Of each kind."""

EPOCHS = 3
LEARNING_RATE = 2e-5

_FOLDS = 5
_PENALTIES = (10.0, 1.0, 0.1, 0.01)
_BATCH = 8


class TooFewLabels(RlcError):
    """There is not enough to train a router on."""


@dataclass(frozen=True)
class Labels:
    """Problems on which bank and plain model differ. True is *rescued*."""

    questions: list[str]
    rescued: list[bool]


@dataclass(frozen=True)
class Trained:
    """A router's files, and how it did on labels that it was not trained on."""

    files: dict[str, bytes]
    held_out: list[tuple[bool, bool]]
    """(rescued, sent to the bank) for each such label."""

    @property
    def balanced_accuracy(self) -> float:
        return float(
            np.mean([np.mean([sent == kind for was, sent in self.held_out if was == kind]) for kind in (0, 1)])
        )

    def __str__(self) -> str:
        return (
            f"has a balanced accuracy of {self.balanced_accuracy:.2f} on {len(self.held_out)} held-out labels, "
            f"where it gets {self.gain:+d} right against always using the bank"
        )

    @property
    def gain(self) -> int:
        """Right answers won over always using the bank: destructions avoided, less rescues missed."""
        return sum(-1 if rescued else 1 for rescued, sent in self.held_out if not sent)


def label(shop: Workshop, contents: Contents, problems: Sequence[Problem]) -> Labels:
    """Problems that the bank came from are solved in folds, each without its own entries, as new ones would be."""
    distinct = list({same_question(problem.transcript): problem for problem in problems}.values())
    new = dict.fromkeys(unknown_to(contents, distinct))
    own = [problem for problem in distinct if problem not in new]
    folds = [list(new), *(own[n::_FOLDS] for n in range(_FOLDS))]
    ordered = [problem for fold in folds for problem in fold]
    plain = shop.solved(None, ordered, "Solving (native)")
    banked = [right for f in folds if f for right in shop.solved(LocalBank(without(contents, f)), f, "Solving (bank)")]
    differing = [
        (p.question, after) for p, before, after in zip(ordered, plain, banked, strict=True) if before != after
    ]
    labels = Labels([question for question, _ in differing], [rescued for _, rescued in differing])
    rescued, destroyed = labels.rescued.count(True), labels.rescued.count(False)
    if min(rescued, destroyed) < LEAST_LABELS:
        raise TooFewLabels(
            f"of {len(ordered)} problems, the bank rescued {rescued} and destroyed {destroyed}; "
            f"a router needs at least {LEAST_LABELS} of each, so give it more problems. Nothing was published"
        )
    return labels


def with_router(contents: Contents, trained: Trained, kind: str) -> Contents:
    kept = {name: data for name, data in contents.attachments.items() if not name.startswith(routers.FOLDER)}
    origin = {
        **contents.manifest.origin,
        "router": f"{kind}, held-out balanced accuracy {trained.balanced_accuracy:.2f}",
    }
    return contents.derive(attachments=kept | trained.files, origin=origin)


def router_inputs(shop: Workshop, questions: Sequence[str], manifest: Manifest) -> Tensor:
    """What a linear router of this version reads: a host's first queries."""
    return torch.from_numpy(shop.decoder.queries_for(manifest, questions, shop.system_prompt))


def prompt_states(shop: Workshop, questions: Sequence[str], layer: int, skills: bool = False) -> Tensor:
    """The first queries of a bank whose keys are states, with `skills` or without."""
    return first_queries(shop.decoder, questions, shop.system_prompt, layer, skills)


def train_linear(states: Tensor, rescued: Sequence[bool]) -> Trained:
    """Logistic regression on [labels, width], the classes weighted alike, the penalty cross-validated."""
    targets, folds = torch.tensor(rescued, dtype=torch.float32), _folds(rescued)

    def held_out(penalty: float) -> Tensor:
        logits = torch.empty(len(states))
        for fold in range(_FOLDS):
            weight, bias = _logistic(states[folds != fold], targets[folds != fold], penalty)
            logits[folds == fold] = states[folds == fold] @ weight + bias
        return logits

    trials = {penalty: held_out(penalty) for penalty in _PENALTIES}
    best = min(trials, key=lambda penalty: float(_balanced_loss(trials[penalty], targets)))
    weight, bias = _logistic(states, targets, best)
    files = {routers.LINEAR: save({"weight": weight.numpy(), "bias": bias.numpy()})}
    return Trained(files, list(zip(rescued, (trials[best] >= 0).tolist(), strict=True)))


def train_classifier(
    labels: Labels, base: str, device: torch.device, epochs: int = EPOCHS, learning_rate: float = LEARNING_RATE
) -> Trained:
    """Fine-tunes `base`, any model that transformers can give a two-class head, on a balanced sample each epoch."""
    rng, folds = random.Random(0), _folds(labels.rescued)
    examples = list(zip(labels.questions, labels.rescued, folds.tolist(), strict=True))
    kinds = [[(text, was) for text, was, fold in examples if fold and was == kind] for kind in (False, True)]
    fewer = min(map(len, kinds))
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        router = _load_classifier(base, device)
        optimiser = torch.optim.AdamW(router.model.train().parameters(), lr=learning_rate)
        with progress("Training the router", 2 * fewer * epochs) as bar:
            for _ in range(epochs):
                sample = rng.sample([each for kind in kinds for each in rng.sample(kind, fewer)], 2 * fewer)
                for batch in (sample[start : start + _BATCH] for start in range(0, len(sample), _BATCH)):
                    optimiser.zero_grad()
                    for text, was in batch:
                        logits = router.logits(text)
                        (cross_entropy(logits, torch.tensor(int(was), device=logits.device)) / len(batch)).backward()
                    torch.nn.utils.clip_grad_norm_(router.model.parameters(), 1.0)
                    optimiser.step()
                    bar.update(len(batch))
    router.model.eval()
    held = [(text, was) for text, was, fold in examples if not fold]
    sent = router.probabilities([text for text, _ in held], np.empty(0, np.float32))
    with tempfile.TemporaryDirectory() as folder:
        router.model.save_pretrained(folder)
        router.tokenizer.save_pretrained(folder)
        files = {routers.CLASSIFIER + path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}
    return Trained(files, [(was, p >= routers.THRESHOLD) for (_, was), p in zip(held, sent, strict=True)])


def _load_classifier(base: str, device: torch.device) -> ClassifierRouter:
    source, options = locate(base)
    try:
        model = AutoModelForSequenceClassification.from_pretrained(
            source, num_labels=2, ignore_mismatched_sizes=True, dtype=torch.float32, use_safetensors=True, **options
        )
        return ClassifierRouter(model.to(device), AutoTokenizer.from_pretrained(source, **options))
    except (OSError, ValueError) as error:
        raise InvalidInput(f"can't load {base} as a sequence classifier: {first_line(error)}") from error


def _folds(rescued: Sequence[bool]) -> Tensor:
    """A fold for each label, with both kinds in every fold."""
    order = sorted(random.Random(0).sample(range(len(rescued)), len(rescued)), key=lambda index: rescued[index])
    return torch.tensor(order).argsort() % _FOLDS


def _balanced_loss(logits: Tensor, targets: Tensor) -> Tensor:
    share = targets.mean()
    return binary_cross_entropy_with_logits(
        logits, targets, weight=torch.where(targets > 0, 0.5 / share, 0.5 / (1 - share))
    )


def _logistic(states: Tensor, targets: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
    """Fitted on standardised states; the returned weight and bias apply to raw ones."""
    mean, spread = states.mean(dim=0), states.std(dim=0).clamp_min(1e-6)
    features = (states - mean) / spread
    weight, bias = torch.zeros(states.shape[1], requires_grad=True), torch.zeros(1, requires_grad=True)
    optimiser = torch.optim.LBFGS([weight, bias], max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = _balanced_loss(features @ weight + bias, targets) + penalty * weight.square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    raw = weight.detach() / spread
    return raw, bias.detach() - raw @ mean
