"""From lessons to taught entries: a fix for each, and a pattern for each family. Nothing is generated here."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rlc_builder.lessons import Lesson, Reader
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.skills.fitting import first_parameters
from rlc_builder.teaching.edits import fitted_part, pattern_evidence
from rlc_builder.teaching.families import Family
from rlc_builder.teaching.reach import Surroundings, other_frames, rewordings
from rlc_builder.teaching.values import Framed, ValueFit
from rlc_builder.workshop import Workshop
from rlc_client.engines.transformers.terms import Shared
from rlc_client.method.scopes import scoped
from rlc_evaluator.tasks import REASONED
from rlc_proto.contents import Contents, Entries, guards_of
from rlc_proto.manifest import Evidence, Manifest, Skill
from rlc_proto.numbers import numbers_digest
from rlc_proto.retrieval import ALWAYS, Index, SkillIndex, index_of
from rlc_proto.skills import Terms, metric_name, terms_name

_PLAIN = -1
"""In place of a fitted skill's number: terms that only carry a value to every block."""


class _Entry(NamedTuple):
    """`source` is the fitted skill whose terms it acts through."""

    key: Tensor
    value: Tensor
    source: int
    evidence: Evidence
    reach: float
    numbers: int


class Drafts:
    """Lessons on their way into `bank`. They must fit in the model's context."""

    def __init__(self, shop: Workshop, bank: Contents) -> None:
        shop = dataclasses.replace(shop, encoder=bank.manifest.encoder)
        self._shop, self._bank, self._fitted = shop, bank, fitted_part(bank)
        self._reader = Reader(shop)
        self.around = Surroundings(shop, bank)
        self.lessons: list[Lesson] = []
        self._framed: list[Framed] = []
        self._framed_keys = torch.empty(2, 0, bank.manifest.key_width)

    @property
    def keys(self) -> Tensor:
        """[lessons, key width]."""
        return self._framed_keys.mean(dim=0)

    def add(self, lessons: Sequence[Lesson]) -> None:
        """Reads each under the bank's own prompt, and in another conversation."""
        if lessons:
            reader, layer = self._reader, self._likelihood.layer
            frames = other_frames(self._shop.system_prompt, len(lessons))
            framings = reader.tokenize(lessons), reader.tokenize(lessons, frames)
            reader.read([*framings[0], *framings[1]], [layer], "Reading lessons")
            self.lessons += lessons
            self._framed += zip(*framings, strict=True)
            keys = torch.stack([reader.question_keys(each, layer) for each in framings])
            self._framed_keys = torch.cat([self._framed_keys, keys], dim=1)

    def taught(self, wanted: Sequence[int], families: Sequence[Family], reaching: bool = True) -> Contents:
        """Fixes for the `wanted` lessons, and the families' patterns, as a version of their own.

        Fixes that are not `reaching` are only for their values, and get no reach worked out.
        """
        keys, entries = self.keys, []
        starts = {n: self._start(keys[n], self.lessons[n]) for n in wanted}
        for members, reach in families:
            key = keys[members].mean(dim=0)
            source, value = self._start(key, self.lessons[members[0]])
            value = self._fit(source).pattern([self._framed[n] for n in members], value)
            evidence = pattern_evidence([self.lessons[n].problem.question for n in members])
            entries.append(_Entry(key, value, source, evidence, reach, 0))
            starts |= {n: (source, value) for n in members if n in starts}
        values: dict[int, Tensor] = {}
        for source in sorted({source for source, _ in starts.values()}):
            own = [n for n in wanted if starts[n][0] == source]
            fitted = self._fit(source).fixes([self._framed[n] for n in own], torch.stack([starts[n][1] for n in own]))
            values.update(zip(own, fitted, strict=True))
        told = [self._reader.summary(self._framed[n][0]) for n in wanted]
        framed = self._framed_keys[:, list(wanted)]
        reaches = self.around.reach_of_fixes(framed, told) if reaching and told else [1.0] * len(told)
        for n, item, reach in zip(wanted, told, reaches, strict=True):
            numbers = numbers_digest(scoped(item.problem, self.lessons[n].scope))
            entries.append(_Entry(keys[n], values[n], starts[n][0], item, reach, numbers))
        return self._contents(entries)

    def has_skill_for(self, lesson: Lesson) -> bool:
        """Whether a fitted skill writes this kind of output, and so gives its fit a start."""
        alike = self._alike(lesson)
        return any(alike & set(skill.task.split("+")) for skill in self._fitted.manifest.skills)

    def _alike(self, lesson: Lesson) -> set[str]:
        kind = self._shop.task.skill_of(lesson.problem)
        return set(REASONED if kind in REASONED else [kind])

    def _start(self, key: Tensor, lesson: Lesson) -> tuple[int, Tensor]:
        """The nearest fitted skill and what it retrieves, if that skill writes this kind of output."""
        manifest = self._fitted.manifest
        (found,) = self._index.lookup(key[None].numpy(), manifest.settings.replace(threshold=ALWAYS))
        if (hit := found.correction) and self._alike(lesson) & set(manifest.skills[hit.skill].task.split("+")):
            return hit.skill, torch.from_numpy(np.concatenate([hit.process, hit.result]))
        return _PLAIN, torch.zeros(2 * manifest.width)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._reader, self._bank.manifest.layer)

    @cached_property
    def _index(self) -> Index | SkillIndex:
        return index_of(self._fitted)

    def _terms(self, source: int) -> bytes:
        return self._plain_terms if source == _PLAIN else self._fitted.attachments[terms_name(source)]

    @cached_property
    def _plain_terms(self) -> bytes:
        manifest = self._bank.manifest
        if Skill(taught=True) in manifest.skills:
            return self._bank.attachments[terms_name(manifest.skills.index(Skill(taught=True)))]
        return plain_terms(self._reader, manifest)

    def _fit(self, source: int) -> ValueFit:
        manifest = self._bank.manifest
        shared = Shared(Terms.from_bytes(self._terms(source), manifest.width), manifest.num_layers - manifest.layer)
        return ValueFit(self._reader, self._likelihood, shared, manifest.settings)

    def _contents(self, entries: Sequence[_Entry]) -> Contents:
        """Each taught skill has its own copy of its terms, so that it stands whatever becomes of the fitted one."""
        keys, values, sources, evidence, reach, numbers = zip(*entries, strict=True)
        used, files = sorted(set(sources)), dict[str, bytes]()
        for number, source in enumerate(used):
            files |= {metric_name(number): self.around.metric.to_bytes(), terms_name(number): self._terms(source)}
        tasks = ["" if source == _PLAIN else self._fitted.manifest.skills[source].task for source in used]
        process, result = (half.numpy() for half in torch.stack(values).chunk(2, dim=1))
        columns = np.searchsorted(used, sources).astype(np.uint32), guards_of(reach, np.array(numbers, np.uint64))
        skills = [Skill(task=task, taught=True) for task in tasks]
        manifest = self._bank.derive(skills=skills, task=str(self._shop.task)).manifest.replace(dtype="float32")
        return Contents(manifest, Entries(torch.stack(keys).numpy(), process, result, evidence, *columns), files)


def plain_terms(reader: Reader, manifest: Manifest) -> bytes:
    """Terms that only carry a value to every block."""
    terms = first_parameters(reader, reader.tokenize(rewordings()[::3]), manifest.layer, 1).stored()
    scale = [1 / (alpha or 1) for alpha in (manifest.settings.alpha_process, manifest.settings.alpha_result)]
    nothing = {"down": 0 * terms.down[:, :, :1], "up": terms.up[:, :1]}
    return dataclasses.replace(terms, scale=np.array(scale, np.float32), **nothing).to_bytes()
