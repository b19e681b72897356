"""Whether a quantised model still finds a bank's keys, which were read from other weights."""

import hashlib
import logging
import random
import shlex
from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rlc_client.banks.bank import Bank
from rlc_client.folders import cache_folder
from rlc_client.method.decoder import Decoder
from rlc_client.method.steps import choose_system_prompt
from rlc_proto.errors import RlcError
from rlc_proto.files import write_text
from rlc_proto.manifest import Record, Settings
from rlc_proto.retrieval import ALWAYS

PROBLEMS = 24
_LEAST_PROBLEMS = 4
_LOST_BY_CHANCE = 2.5
"""A problem or two may lie at the threshold."""
_NEIGHBOURS = 16

_log = logging.getLogger(__name__)
_checked: WeakKeyDictionary[Decoder, set[str]] = WeakKeyDictionary()


class HitRates(NamedTuple):
    """Shares of questions that reach the threshold."""

    before: float
    now: float


class Drift(Record):
    """For some of a bank's own problems, as this model reads them: the similarity of each with its `own` key, which
    the bank's model would have matched exactly, and with the nearest `other`.
    """

    own: tuple[float, ...] = ()
    other: tuple[float, ...] = ()

    def hit_rates(self, threshold: float) -> HitRates:
        """Of the problems themselves, or of new ones like them, whichever falls further.

        A problem without its own entry stands for a new one. Noise that is unrelated to the keys shrinks all
        cosines alike, so before it had `other` / `own`.
        """
        own, other = np.array(self.own), np.array(self.other)
        new = HitRates(float(np.mean(other >= threshold * own)), float(np.mean(other >= threshold)))
        return max(HitRates(1, float(np.mean(own >= threshold))), new, key=lambda rates: rates.before - rates.now)


def check_hit_rate(decoder: Decoder, bank: Bank, threshold: float) -> None:
    """Warns if it would fall. A bank is checked once for a decoder, since later versions have keys like these."""
    manifest, checked = bank.manifest, _checked.setdefault(decoder, set())
    if manifest.encoder or not decoder.engine.quantised or (name := bank.address.rpartition(":")[0]) in checked:
        return
    checked.add(name)
    try:
        drift = _kept_drift(decoder.under(manifest), bank)
    except (RlcError, OSError) as error:
        _log.warning("warning: bank %s was not checked against this quantised model: %s", bank.address, error)
        return
    if len(drift.own) < _LEAST_PROBLEMS:
        if not manifest.taught:
            _log.info("Bank %s has too little evidence to be checked against this quantised model", bank.address)
    elif (rates := drift.hit_rates(threshold)).before - rates.now > _LOST_BY_CHANCE / len(drift.own):
        similarity = float(np.median(drift.own))
        _log.warning(
            "warning: on this quantised model, the hit rate of bank %s would fall from about %.0f%% to %.0f%%: %d of "
            "its own problems match their keys with a median of %.3f, not 1. Use more bits, try --threshold %.3f, or "
            "refit it with `rlc transfer %s --to MODEL`",
            *(bank.address, 100 * rates.before, 100 * rates.now, len(drift.own), similarity),
            *(threshold * similarity, shlex.quote(bank.address)),
        )


def measure_drift(decoder: Decoder, bank: Bank) -> Drift:
    """From the evidence of first steps. A taught fix answers by another rule, and is left out."""
    manifest = bank.manifest
    ids = random.Random(0).sample(range(manifest.entries), min(8 * PROBLEMS, manifest.entries))
    system_prompt = choose_system_prompt(None, manifest)
    first = [(n, item.problem) for n, item in zip(ids, bank.evidence(ids), strict=True) if not item.prefix]
    usable = [(n, text) for n, text in first if text.strip()]
    usable = [each for each in usable if len(decoder.codec.prompt(each[1], system_prompt)) < decoder.context_limit]
    if not (sample := dict(usable[:PROBLEMS])):
        return Drift()
    queries = decoder.first_queries(list(sample.values()), system_prompt, manifest.layer, bool(manifest.skills))
    own, other = [], []
    for entry, found in zip(sample, bank.lookup(queries, Settings(top_k=_NEIGHBOURS, threshold=ALWAYS)), strict=True):
        if hit := found.correction:
            similarities = dict(zip(hit.ids, hit.similarities, strict=True))
            if entry in similarities or not manifest.taught:
                own.append(similarities.pop(entry, min(hit.similarities)))
                other.append(max(similarities.values(), default=-1))
    return Drift(own=tuple(own), other=tuple(other))


def _kept_drift(decoder: Decoder, bank: Bank) -> Drift:
    """It takes a prefill of each problem, which `rlc solve` should not pay for every question."""
    manifest = bank.manifest
    key = hashlib.sha256(f"{decoder.engine.digest()} {manifest.content_hash} {manifest.layer}".encode()).hexdigest()
    path = cache_folder("drifts") / f"{key[:32]}.json"
    with suppress(OSError, RlcError):
        return Drift.from_json(path.read_bytes())
    write_text(path, (drift := measure_drift(decoder, bank)).model_dump_json())
    return drift
