"""Whether a bank fits a model: by shape, and by the model's states on a fixed text."""

import logging
import shlex
from weakref import WeakKeyDictionary

import numpy as np

from rlc_client.method.decoder import Decoder
from rlc_client.method.engine import Engine
from rlc_proto.errors import ModelMismatch
from rlc_proto.manifest import Manifest, Probe
from rlc_proto.retrieval import directions
from rlc_proto.vectors import Floats, pack, unpack

PROBE_TEXT = "A ferry leaves at noon with 37 crates of pears. How many remain after Ines unloads twelve"
_TOKENS = 6
_LEAST_AGREEMENT = 0.8
_SAME_WEIGHTS = 0.99
"""Another engine, dtype or an 8-bit file stays above this. Plain 4-bit files fall below it."""

_log = logging.getLogger(__name__)
_told: WeakKeyDictionary[Decoder, set[tuple[str, int]]] = WeakKeyDictionary()


def take_probe(decoder: Decoder, layer: int) -> Probe:
    (outcome,) = decoder.states([decoder.codec.encode(PROBE_TEXT)], [layer])
    return Probe(text=PROBE_TEXT, states=pack(outcome.states[layer][-_TOKENS:].float().numpy()))


def check_fit(decoder: Decoder, manifest: Manifest) -> None:
    """Raises ModelMismatch. Names are not compared, so a renamed copy passes, and a coarser one draws a warning.

    A directly shared bank is meant for other weights than its probe's, so there a disagreement is a warning.
    """
    check_shape(decoder.engine, manifest)
    found = probe_agreement(decoder, manifest)
    if found is not None and not found >= _LEAST_AGREEMENT and not manifest.shared_from:
        raise ModelMismatch(
            f"bank {manifest.address} was built for other weights: its probe agrees {found:.2f} with this model, "
            f"and {_LEAST_AGREEMENT} is needed; {_advice(manifest)}"
        )
    told, subject = _told.setdefault(decoder, set()), (manifest.shared_from or manifest.name, manifest.layer)
    if subject not in told and (remark := _remark(manifest, 1.0 if found is None else found)):
        told.add(subject)
        _log.log(logging.WARNING if remark.startswith("warning") else logging.INFO, "%s", remark)


def check_shape(engine: Engine, manifest: Manifest) -> None:
    """All of `check_fit` that needs no forward call."""
    bank, advice = f"bank {manifest.address}", _advice(manifest)
    if engine.width != manifest.width:
        raise ModelMismatch(f"{bank} has width {manifest.width}, this model {engine.width}; {advice}")
    if engine.num_layers != manifest.num_layers:
        raise ModelMismatch(f"{bank} is for {manifest.num_layers} blocks, this model has {engine.num_layers}; {advice}")
    if engine.needs_encoder and not manifest.encoder:
        raise ModelMismatch(
            f"{bank} has format {manifest.format} and corrects step by step, which {engine.needs_encoder}"
        )


def _advice(manifest: Manifest) -> str:
    return f"use {manifest.model}, or move it to this model: `rlc transfer {shlex.quote(manifest.address)} --to MODEL`"


def _remark(manifest: Manifest, found: float) -> str:
    """On a bank that may be used, though it was made on other weights."""
    bank = f"bank {manifest.address}" if manifest.version else "this bank"
    if not manifest.shared_from:
        address = shlex.quote(manifest.address) if manifest.version else "BANK"
        return (
            f"warning: {bank} was built on slightly different weights, such as another quantisation: its probe agrees "
            f"{found:.3f} with this model. It may lose much of its gain even where it hits; measure it with "
            f"`rlc eval`, or refit it with `rlc transfer {address} --to MODEL --method replay`"
        ) * (found < _SAME_WEIGHTS)
    if found >= _LEAST_AGREEMENT:
        return f"{bank[0].upper()}{bank[1:]} is shared from {manifest.shared_from}"
    return (
        f"warning: {bank} is shared from {manifest.shared_from}, whose probe agrees only {found:.2f} with this model; "
        "measure it with `rlc eval`, or let `rlc transfer` align or replay it"
    )


def probe_agreement(decoder: Decoder, manifest: Manifest) -> float | None:
    """Of a model of the bank's shape with its probe, if it has one."""
    if not manifest.probe or len(theirs := unpack(manifest.probe.states, manifest.width)) < 2:
        return None
    return agreement(_states(decoder, manifest.probe.text, manifest.probe_layer, len(theirs)), theirs)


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
