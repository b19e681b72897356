"""Several versions' skills in one version, each as it was: with its own metric, terms, threshold and strength."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rlc_proto.contents import Contents, Entries
from rlc_proto.errors import InvalidInput
from rlc_proto.limits import MAX_SKILLS
from rlc_proto.manifest import Manifest, Settings, Skill
from rlc_proto.skills import Terms, metric_name, terms_name
from rlc_proto.vectors import Floats


@dataclass(frozen=True)
class SkillUnion:
    """`fields` are those of the first manifest that change. `numbers` holds each version's skills' new numbers."""

    fields: dict[str, Any]
    files: dict[str, bytes]
    numbers: list[list[int]]

    def entries(self, version: int, block: Entries) -> Entries:
        return dataclasses.replace(block, skills=np.array(self.numbers[version], np.uint32)[block.skills])


def unite_skills(manifests: Sequence[Manifest], attachment: Callable[[int, str], bytes]) -> SkillUnion:
    """Under the first one's settings. A skill that several have stands once, with the first one's threshold."""
    first, numbers = manifests[0], []
    found: dict[tuple[bytes, bytes], tuple[Skill, float]] = {}
    for version, manifest in enumerate(manifests):
        own = []
        for number, skill in enumerate(manifest.skills):
            terms = rescaled_terms(attachment(version, terms_name(number)), manifest, first.settings)
            own.append((attachment(version, metric_name(number)), terms))
            found.setdefault(own[-1], (skill, manifest.settings.threshold - skill.shift))
        numbers.append([list(found).index(files) for files in own])
    if len(found) > MAX_SKILLS:
        raise InvalidInput(f"together they have {len(found)} skills, and a version may have {MAX_SKILLS}")
    lowest = min((own for skill, own in found.values() if not skill.taught), default=first.settings.threshold)
    fields = {
        "skills": [each if each.taught else each.replace(shift=max(-2, lowest - own)) for each, own in found.values()],
        "settings": first.settings.replace(threshold=lowest),
        "task": united_task(manifests),
    }
    files = {
        name(number): data
        for number, pair in enumerate(found)
        for name, data in zip((metric_name, terms_name), pair, strict=True)
    }
    return SkillUnion(fields, files, numbers)


def join_skills(banks: Sequence[Contents]) -> Contents:
    """All their entries, under the first one's manifest."""
    union = unite_skills([bank.manifest for bank in banks], lambda version, name: banks[version].attachments[name])
    blocks = (union.entries(version, bank.entries) for version, bank in enumerate(banks))
    return banks[0].derive(Entries.join(blocks, banks[0].manifest.width), union.files, **union.fields)


def united_task(manifests: Sequence[Manifest]) -> str:
    return "+".join(dict.fromkeys(kind for each in manifests for kind in each.task.split("+") if kind))


def rescaled_terms(file: bytes, own: Manifest, wanted: Settings) -> bytes:
    """A skill's terms, to act under `wanted` as they do in their `own` version."""
    terms = Terms.from_bytes(file, own.width)
    return dataclasses.replace(terms, scale=terms.scale * rescaling(own.settings, wanted)).to_bytes()


def rescaling(own: Settings, wanted: Settings) -> Floats:
    """[2]: the factors with which process and result act under `wanted` as strongly as under their `own`."""
    pairs = (own.alpha_process, wanted.alpha_process), (own.alpha_result, wanted.alpha_result)
    if any(was and not now for was, now in pairs):
        raise InvalidInput("the first bank has a strength of 0, which would silence the others; put another first")
    return np.array([was / now if now else 1 for was, now in pairs], np.float32)
