"""What a version's entries are about, and what one version has forgotten of another."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rlc_proto.contents import TENSORS, Contents
from rlc_proto.fixes import record_of, subject_of
from rlc_proto.questions import questions_of, same_question
from rlc_proto.skills import skill_files

Subject = str | frozenset[str] | bytes
"""What an entry is about: a question, a pattern's questions or, if it has no evidence, a digest of its vectors."""


class Inventory:
    """A version's entries, by what they are about."""

    def __init__(self, bank: Contents) -> None:
        self.bank = bank
        self.is_taught: NDArray[np.bool_] = bank.entries.guards["reach"] > 0

    @cached_property
    def digests(self) -> list[bytes]:
        rows = zip(*(getattr(self.bank.entries, name) for name in TENSORS), strict=True)
        return [hashlib.sha256(b"".join(vector.tobytes() for vector in row)).digest() for row in rows]

    @cached_property
    def subjects(self) -> list[Subject]:
        """A fix that holds in one conversation alone is about its question in that scope, which its digest tells."""
        subjects: list[Subject] = []
        for row, item in enumerate(self.bank.entries.evidence):
            if item.problem:
                subjects.append(subject_of(item, int(self.bank.entries.guards["numbers"][row])))
            else:
                subjects.append(frozenset(map(same_question, questions_of(item))) or self.digests[row])
        return subjects

    @cached_property
    def lessons(self) -> list[tuple[Subject, str]]:
        """Each entry's subject, and its answer with the time of its fix's last edit. A refit changes neither."""
        taught = (item.answer + record_of(item).changed_at for item in self.bank.entries.evidence)
        return list(zip(self.subjects, taught, strict=True))

    def about(self, taught: bool) -> set[Subject]:
        return {subject for subject, its in zip(self.subjects, self.is_taught, strict=True) if its == taught}

    def new_to(self, other: "Inventory", exactly: bool = False) -> NDArray[np.bool_]:
        """Its taught rows whose lesson the other lacks or, with `exactly`, whose lesson or vectors it lacks."""
        ours, theirs = (
            list(zip(each.lessons, each.digests, strict=True)) if exactly else each.lessons for each in (self, other)
        )
        known: set[object] = {theirs[row] for row in np.flatnonzero(other.is_taught)}
        return np.array([its and each not in known for each, its in zip(ours, self.is_taught, strict=True)], bool)

    def has_fit_of(self, earlier: "Inventory") -> bool:
        """Whether it differs from the earlier version only by teaching and forgetting."""
        (ours, manner), (theirs, earlier_manner) = self._fit(), earlier._fit()
        return not (ours or theirs) or (bool(ours) and ours <= theirs and manner == earlier_manner)

    def _fit(self) -> tuple[set[bytes], object]:
        manifest = self.bank.manifest
        files = {name: data for name, data in self.bank.attachments.items() if name not in skill_files(manifest)}
        manner = manifest.key_space, manifest.settings, manifest.system_prompt, manifest.template_args, files
        return {self.digests[row] for row in np.flatnonzero(~self.is_taught)}, manner


@dataclass
class Removals:
    """The subjects that lost their taught entries, and those that lost their fitted ones."""

    untaught: set[Subject] = field(default_factory=set)
    unfitted: set[Subject] = field(default_factory=set)

    def note_removals(self, before: Inventory, after: Inventory, related: bool) -> None:
        """Only a `related` version has forgotten the fitted problems that it lacks. Another build never had them."""
        if len(after.bank.entries) and not any(isinstance(each, str) for each in after.subjects):
            return  # it was exported without evidence, which forgets nothing
        self.untaught |= before.about(taught=True) - after.about(taught=True)
        if related:
            lost = (before.about(taught=False) - after.about(taught=False)) | set(before.subjects) - set(after.subjects)
            self.unfitted |= {each for each in lost if isinstance(each, str)}

    def removed_rows(self, inventory: Inventory) -> NDArray[np.bool_]:
        """A pattern goes with any of its members."""

        def goes(subject: Subject, taught: bool) -> bool:
            if not taught:
                return subject in self.unfitted
            return subject in self.untaught or (isinstance(subject, frozenset) and bool(subject & self.untaught))

        return np.array(list(map(goes, inventory.subjects, inventory.is_taught)), bool)
