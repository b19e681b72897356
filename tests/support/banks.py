"""Random banks, and the retrieval formula written out plainly."""

import dataclasses
import math

import numpy as np
from safetensors.numpy import load, save_file

from rlc_proto.contents import Contents, Entries, guards_of
from rlc_proto.fixes import FixRecord, question_digest
from rlc_proto.manifest import Encoder, Evidence, Manifest
from rlc_proto.numbers import numbers_digest
from rlc_proto.skills import Metric, Terms, metric_name, terms_name


def random_bank(entries=20, width=8, seed=0, scale=1.0, attachments=None, **fields):
    keys, process, result = np.random.default_rng(seed).standard_normal((3, entries, width), np.float32)
    evidence = [Evidence(problem=f"problem {seed}.{row} ✓", corrected_step="a\n\nb") for row in range(entries)]
    manifest = Manifest.of(**{"model": "org/model", "num_layers": 6, "layer": 3, "width": width, **fields})
    return Contents(manifest, Entries(keys, scale * process, scale * result, evidence), attachments or {})


def with_skills(bank, shifts=(0, -0.05), rank=5, seed=0, blocks=None):
    """The same entries, dealt out to random skills."""
    rng, width = np.random.default_rng(seed), bank.manifest.width
    blocks, files = blocks or bank.manifest.num_layers - bank.manifest.layer, dict(bank.attachments)

    def normal(*shape):
        return rng.standard_normal(shape, np.float32)

    for skill in range(len(shifts)):
        files[metric_name(skill)] = Metric(normal(bank.manifest.key_width, rank), normal(rank)).to_bytes()
        low_rank = normal(blocks, width, 3) / width**0.5, normal(blocks, 3, width)
        terms = Terms(1 + normal(2) / 4, normal(blocks, 2), 4 * normal(blocks, 2, width), *low_rank)
        files[terms_name(skill)] = terms.to_bytes()
    entries = dataclasses.replace(bank.entries, skills=rng.integers(len(shifts), size=len(bank.entries)))
    return Contents(bank.manifest.replace(task="math", skills=[{"shift": shift} for shift in shifts]), entries, files)


def turn_bank(bank, encoder=None, shifts=(0, -0.05), rank=5, seed=0):
    """Format 3: the same values in random skills, under random keys of this encoder or of a made-up one of width 12."""
    encoder = encoder or Encoder(name="org/encoder", checksum="0" * 64, width=12)
    keys = np.random.default_rng(seed + 5).standard_normal((len(bank.entries), encoder.width), np.float32)
    manifest = bank.manifest.replace(encoder=encoder, skills=[{}])
    keyed = Contents(manifest, dataclasses.replace(bank.entries, keys=keys), bank.attachments)
    return with_skills(keyed, shifts, rank, seed)


def encoded_bank(bank, questions, threshold=0.9):
    """Format 3 with the real default encoder. It steps in on these questions, and on no others."""
    from rlc_client.encoders.loading import ENGLISH, load_encoder

    bank = turn_bank(bank, ENGLISH, rank=64)
    bank.entries.keys[: len(questions)] = load_encoder(ENGLISH).encode(questions)
    return bank.derive(settings=bank.manifest.settings.replace(threshold=threshold))


def as_checked(contents):
    """Its taught entries become the checked fixes f0, f1 and so on."""
    evidence, guards = list(contents.entries.evidence), contents.entries.guards.copy()
    for number, row in enumerate(np.flatnonzero(guards["reach"])):
        evidence[row] = evidence[row].replace(fix=str(FixRecord(id=f"f{number}")))
        guards[row] = 1, question_digest(evidence[row].problem)
    skills = [skill.replace(checked=skill.taught) for skill in contents.manifest.skills]
    return contents.derive(dataclasses.replace(contents.entries, evidence=evidence, guards=guards), skills=skills)


def with_taught(bank, questions, reach=0.7, seed=0):
    """Its last skill is a taught one, with an entry for each question and, for each None, one tied to no numbers."""
    rng, skills = np.random.default_rng(seed), bank.manifest.skills
    files = {
        name(len(skills)): with_skills(bank, [0], 6, seed + 9).attachments[name(0)]
        for name in (metric_name, terms_name)
    }
    keys, process, result = rng.standard_normal((3, len(questions), bank.manifest.width), np.float32)
    if bank.manifest.encoder:
        keys = rng.standard_normal((len(questions), bank.manifest.key_width), np.float32)
    numbers = np.array([numbers_digest(each) if each else 0 for each in questions], np.uint64)
    guards = guards_of(reach + rng.uniform(0, 0.1, len(questions)), numbers)
    evidence = [Evidence(problem=each or "", corrected_step="taught") for each in questions]
    taught = Entries(keys, 20 * process, 20 * result, evidence, [len(skills)] * len(questions), guards)
    entries = Entries.join([bank.entries, taught], bank.manifest.width)
    return bank.derive(entries, {**bank.attachments, **files}, skills=[*skills, {"taught": True}])


def minimal_file(path, tensors=None, **metadata):
    """The least that an import accepts. None removes a tensor or a metadata string."""
    entries = random_bank().entries
    tensors = {"keys": entries.keys, "process": entries.process, "result": entries.result, **(tensors or {})}
    metadata = {
        "format": "rlc-bank",
        "format_version": "1",
        "model": "org/model",
        "layer": "3",
        "num_layers": "6",
    } | metadata
    save_file(_present(tensors), path, _present(metadata))
    return path


def _present(fields):
    return {name: value for name, value in fields.items() if value is not None}


def formula(bank, query, top_k, threshold, temperature, question=None):
    """None, or (ids, process, result)."""
    centre, skills = bank.manifest.centre_vector, bank.entries.skills
    centre = 0.0 if centre is None else centre.astype(float)

    def similarity(key, skill):
        pair, shift = np.array([key, query], float) - centre, 0
        if bank.manifest.skills:
            metric, shift = load(bank.attachments[metric_name(skill)]), bank.manifest.skills[skill].shift
            pair = pair @ metric["matrix"] + metric["offset"]
        return pair[0] @ pair[1] / np.linalg.norm(pair, axis=1).prod() + shift

    cosines = list(map(similarity, bank.entries.keys, skills))
    ranked, guards = sorted(range(len(cosines)), key=lambda row: -cosines[row]), bank.entries.guards
    for wanted in (numbers_digest(question) if question else 0, 0) if threshold <= 1 else ():
        for row in ranked:
            if 0 < guards[row]["reach"] <= cosines[row] and guards[row]["numbers"] == wanted:
                return [row], bank.entries.process[row], bank.entries.result[row]
    ranked = [row for row in ranked if not guards[row]["reach"]]
    if not ranked or cosines[ranked[0]] < threshold:
        return None
    ids = [row for row in ranked if skills[row] == skills[ranked[0]]][:top_k]
    weights = np.array([math.exp(cosines[row] / temperature) for row in ids])
    weights /= weights.sum()
    return ids, weights @ bank.entries.process[ids], weights @ bank.entries.result[ids]


def same_content(first, second):
    vectors = all(
        getattr(first.entries, n).tobytes() == getattr(second.entries, n).tobytes()
        for n in ("keys", "process", "result", "skills", "guards")
    )
    return (
        vectors
        and list(first.entries.evidence) == list(second.entries.evidence)
        and first.attachments == second.attachments
    )
