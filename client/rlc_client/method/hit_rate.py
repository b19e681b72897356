"""How often a bank steps in, and a warning with the likely cause when it rarely does."""

import logging
import threading
from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from rlc_client.method.steps import Answer, Codec, choose_system_prompt
from rlc_proto.manifest import Manifest, Settings

WINDOW = 200
LEAST_ANSWERS = 20
RARE = 0.1

_log = logging.getLogger("rlc_client.hit_rate")


class _Seen(NamedTuple):
    """`reframed` means that a miss's prompt was not the question alone, under the bank's own system prompt."""

    hit: bool
    similarity: float | None
    reframed: bool


class HitRate:
    """Over one version's latest answers. Those that its router kept from it, or that met an outage, don't count."""

    def __init__(self, manifest: Manifest, settings: Settings, codec: Codec) -> None:
        self._manifest, self._settings, self._codec = manifest, settings, codec
        self._seen: deque[_Seen] = deque(maxlen=WINDOW)
        self._lock = threading.Lock()
        self._warned = False

    @property
    def answers(self) -> int:
        return len(self._seen)

    @property
    def rate(self) -> float | None:
        """The share of answers with a corrected step. None before the first."""
        with self._lock:
            return sum(each.hit for each in self._seen) / len(self._seen) if self._seen else None

    def record(self, answer: Answer, question: str, context: Sequence[int]) -> None:
        hit = answer.interventions > 0
        if not answer.steps or (answer.unavailable_steps and not hit):
            return
        best = max((step.best_similarity for step in answer.steps if step.best_similarity is not None), default=None)
        reframed = not hit and not self._manifest.skills and self._reframed(question, context)
        with self._lock:
            self._seen.append(_Seen(hit, best, reframed))
            misses = [each for each in self._seen if not each.hit]
            count, hits = len(self._seen), len(self._seen) - len(misses)
            warn = not self._warned and count >= LEAST_ANSWERS and hits < RARE * count
            self._warned = warn or (self._warned and hits < 2 * RARE * count)  # again only after it has recovered
        only_fixes = self._manifest.taught and all(skill.taught for skill in self._manifest.skills)  # meant to be rare
        if warn and not only_fixes:
            bank = f"bank {self._manifest.address}" if self._manifest.version else "the bank"
            _log.warning(
                "warning: %s stepped in on %d of the last %d answers: %s", bank, hits, count, self._cause(misses)
            )

    def _reframed(self, question: str, context: Sequence[int]) -> bool:
        built_with = choose_system_prompt(None, self._manifest)
        return bool(context and question.strip()) and self._codec.prompt(question, built_with) != list(context)

    def _cause(self, misses: Sequence[_Seen]) -> str:
        manifest, threshold = self._manifest, self._settings.threshold
        if not (similarities := [each.similarity for each in misses if each.similarity is not None]):
            return "it is empty"
        usual = median(similarities)
        figures = f"the median best similarity is {usual:.2f}, and the threshold {threshold:.2f}"
        if usual >= manifest.settings.threshold:
            return f"{figures}, which overrides the bank's own {manifest.settings.threshold:.2f}"
        if 2 * sum(each.reframed for each in misses) > len(misses):
            return (
                f"{figures}. Its keys depend on the whole prompt, and these have another system prompt or earlier "
                "turns; `rlc tune --recipe best` refits it with keys that don't"
            )
        if manifest.shared_from:
            return f"{figures}. It is shared from {manifest.shared_from}; `rlc transfer` fits it to this model"
        return f"{figures}. The questions are probably unlike its problems; `rlc build --extend` adds some like them"
