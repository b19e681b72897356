"""Whether a moved bank suits the model that it was moved to, told from that model's states alone."""

import random
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rlc_builder.lessons import Lesson, without
from rlc_builder.recipes.abstention import everyday_similarities
from rlc_builder.teaching.edits import taught_rows
from rlc_builder.transfer.methods import Moved
from rlc_builder.transfer.recording import queries, record
from rlc_builder.transfer.replaying import replay_keys
from rlc_builder.workshop import Workshop
from rlc_client.encoders import encode
from rlc_client.method.probe import agreement, probe_agreement
from rlc_proto.contents import Contents
from rlc_proto.retrieval import index_of
from rlc_proto.vectors import Floats

_KEYS = 128
_LEAST_AGREEMENT = 0.5
_LEAST_FIT = _LEAST_AGREEMENT**2
_NEVER, _ALWAYS = 0.05, 0.95
_SIZE_FACTOR = 4.0


@dataclass(frozen=True)
class Diagnosis:
    """`agreement` is the mean cosine between the bank's keys and this model's states on the same evidence.

    `hit_rate` is over `steps` steps of `problems`, whose own entries are out of the bank; `everyday_rate` over
    everyday prompts. Sizes are (process, result) at their strengths, over the length of a state.
    """

    agreement: float | None
    problems: str
    steps: int
    hit_rate: float
    everyday_rate: float
    size: tuple[float, float]
    source_size: tuple[float, float]
    unfit: bool
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        agrees = "is unknown" if self.agreement is None else f"is {self.agreement:.2f}"
        return (
            f"agreement of states {agrees}; it fires on {self.hit_rate:.0%} of {self.steps} steps of {self.problems} "
            f"and on {self.everyday_rate:.0%} of everyday prompts; process and result are {self.size[0]:.1%} and "
            f"{self.size[1]:.1%} of a state's length ({self.source_size[0]:.1%} and {self.source_size[1]:.1%} "
            "in the source)"
        )


def diagnose(shop: Workshop, source: Contents, move: Moved, lessons: Sequence[Lesson], problems: str) -> Diagnosis:
    """`problems` says where the `lessons` are from."""
    moved = move.bank
    manifest, settings = moved.manifest, moved.manifest.settings
    skills = bool(manifest.skills)
    states = queries(record(shop, lessons, manifest.layer, skills), skills)
    asked = [lesson.problem.question for lesson in lessons]
    keys = encode(manifest.encoder, asked) if manifest.encoder else states
    rest = without(moved, [lesson.problem for lesson in lessons])
    lookups = index_of(rest if len(rest.entries) else moved).lookup(keys, settings)
    hit_rate = float(np.mean([lookup.correction is not None for lookup in lookups]))
    everyday_rate = float(np.mean(everyday_similarities(shop, moved) >= settings.threshold))
    # An encoder's keys say nothing of the source's states, so there sizes are set against this model's in both.
    agrees, size = _agreement(shop, moved), _size(moved, states)
    source_size = _size(source, states if manifest.encoder else source.entries.keys)

    warnings = []
    if move.alignment and move.alignment.key_fit < _LEAST_FIT:  # the bank's own keys are among those fitted to
        warnings.append(f"the map explains little of held-out states (R² {move.alignment.key_fit:.2f}), so it is unfit")
    if agrees is not None and agrees < _LEAST_AGREEMENT:
        warnings.append(f"its keys don't line up with this model's states (agreement {agrees:.2f}), so it is unfit")
    if hit_rate < _NEVER and not taught_rows(moved).all():  # a fix is not meant to fire on other problems
        best = max(lookup.best_similarity or 0.0 for lookup in lookups)
        warnings.append(
            f"it would {'almost ' * bool(hit_rate)}never fire: the best similarity on {problems} is {best:.2f}, "
            f"and its threshold {settings.threshold:.2f}"
        )
    unfit = bool(warnings)
    if min(hit_rate, everyday_rate) >= _ALWAYS:
        warnings.append("it would always fire, on everyday prompts too; `rlc tune --keep-values` sets a threshold")
    if move.method == "align" and source.manifest.taught:
        warnings.append("its fixes are mapped too, and may not hold; a replay teaches and checks them anew")
    # Replayed values are this model's own, whatever their size.
    if move.method != "replay" and not manifest.encoder and max(source_size) > 0:
        factor = sum(size) / sum(source_size)
        if not 1 / _SIZE_FACTOR <= factor <= _SIZE_FACTOR:
            warnings.append(
                f"against the states, its corrections are {factor:.2g} times as large as in the source; "
                "`rlc tune --keep-values` chooses strengths"
            )
    return Diagnosis(agrees, problems, len(states), hit_rate, everyday_rate, size, source_size, unfit, tuple(warnings))


def _agreement(shop: Workshop, bank: Contents) -> float | None:
    """First and later steps are compared apart: that the two kinds differ is true of any model.

    Without evidence, or with an encoder's keys, a directly shared bank still has the source's probe to go by.
    """
    evidence = bank.entries.evidence
    if bank.manifest.encoder:
        return probe_agreement(shop.decoder, bank.manifest) if bank.manifest.shared_from else None
    known = [row for row, item in enumerate(evidence) if item.problem.strip()]
    sample = bank.entries.take(random.Random(0).sample(known, min(len(known), _KEYS)))
    skills = bool(bank.manifest.skills)
    rows, ours = replay_keys(shop, sample.evidence, bank.manifest.layer, skills)
    first = np.array([skills or not sample.evidence[row].prefix for row in rows], bool)
    if kinds := [kind for kind in (first, ~first) if kind.sum() > 2]:
        found = [agreement(ours[kind], sample.keys[rows][kind]) for kind in kinds]
        return float(np.average(found, weights=[kind.sum() for kind in kinds]))
    return probe_agreement(shop.decoder, bank.manifest) if bank.manifest.shared_from else None


def _size(bank: Contents, states: Floats) -> tuple[float, float]:
    process, result, state = (
        float(np.median(np.linalg.norm(vectors, axis=1)))
        for vectors in (bank.entries.process, bank.entries.result, states)
    )
    settings = bank.manifest.settings
    return abs(settings.alpha_process) * process / state, abs(settings.alpha_result) * result / state
