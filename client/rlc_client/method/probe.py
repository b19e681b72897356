"""Whether a bank fits a model: by shape, and by the model's states on a fixed text."""

import logging
import shlex
from weakref import WeakKeyDictionary

import numpy as np

from rlc_client.method.decoder import Decoder
from rlc_proto.errors import ModelMismatch
from rlc_proto.manifest import Manifest, Probe
from rlc_proto.retrieval import directions
from rlc_proto.vectors import Floats, pack, unpack

_TEXT = "A ferry leaves at noon with 37 crates of pears. How many remain after Ines unloads twelve"
_TOKENS = 6
_LEAST_AGREEMENT = 0.8

_log = logging.getLogger(__name__)
_told: WeakKeyDictionary[Decoder, set[tuple[str, int]]] = WeakKeyDictionary()


def take_probe(decoder: Decoder, layer: int) -> Probe:
    (outcome,) = decoder.states([decoder.codec.encode(_TEXT)], [layer])
    return Probe(text=_TEXT, states=pack(outcome.states[layer][-_TOKENS:].float().numpy()))


def check_fit(decoder: Decoder, manifest: Manifest) -> None:
    """Raises ModelMismatch. Names are not compared, so a renamed or quantised copy passes.

    A directly shared bank is meant for other weights than its probe's, so there a disagreement is a warning.
    """
    engine, bank = decoder.engine, f"bank {manifest.address}"
    advice = (
        f"use {manifest.model}, or move it to this model: `rlc transfer {shlex.quote(manifest.address)} --to MODEL`"
    )
    if engine.width != manifest.width:
        raise ModelMismatch(f"{bank} has width {manifest.width}, this model {engine.width}; {advice}")
    if engine.num_layers != manifest.num_layers:
        raise ModelMismatch(f"{bank} is for {manifest.num_layers} blocks, this model has {engine.num_layers}; {advice}")
    found = probe_agreement(decoder, manifest)
    disagrees = found is not None and not found >= _LEAST_AGREEMENT
    if disagrees and not manifest.shared_from:
        raise ModelMismatch(
            f"{bank} was built for other weights: its probe agrees {found:.2f} with this model, "
            f"and {_LEAST_AGREEMENT} is needed; {advice}"
        )
    told = _told.setdefault(decoder, set())
    if manifest.shared_from and (manifest.shared_from, manifest.layer) not in told:
        told.add((manifest.shared_from, manifest.layer))
        shared = f"{bank if manifest.version else 'this bank'} is shared from {manifest.shared_from}"
        if disagrees:
            _log.warning(
                "warning: %s, whose probe agrees only %.2f with this model; measure it with `rlc eval`, "
                "or let `rlc transfer` align or replay it",
                shared,
                found,
            )
        else:
            _log.info("%s%s", shared[0].upper(), shared[1:])


def probe_agreement(decoder: Decoder, manifest: Manifest) -> float | None:
    """Of a model of the bank's shape with its probe, if it has one."""
    if not manifest.probe or len(theirs := unpack(manifest.probe.states, manifest.width)) < 2:
        return None
    return agreement(_states(decoder, manifest.probe.text, manifest.layer, len(theirs)), theirs)


def agreement(ours: Floats, theirs: Floats) -> float:
    """The mean cosine of two [tokens, width], each less its own mean, which is much alike in all models."""
    if ours.shape != theirs.shape:
        return 0.0
    first, second = (directions(states, states.mean(axis=0)) for states in (ours, theirs))
    return float(np.mean(np.sum(first * second, axis=1)))


def _states(decoder: Decoder, text: str, layer: int, tokens: int) -> Floats:
    """[tokens, width]: those of the text's last tokens."""
    ids = decoder.codec.encode(text)[: decoder.context_limit - 1]
    spans = [(position, position + 1) for position in range(len(ids))[-tokens:]]
    return decoder.means([ids] * len(spans), spans, layer)
