"""What was taught and forgotten between two versions, and the same changes made to a third."""

import dataclasses
import hashlib
import logging
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rlc_builder.teaching.edits import fix_rows, graft, select, taught_rows
from rlc_proto.contents import TENSORS, Contents
from rlc_proto.errors import Conflict, InvalidInput
from rlc_proto.manifest import Manifest
from rlc_proto.questions import questions_of, same_question
from rlc_proto.skills import skill_files

Reteach = Callable[[Contents, Contents], Contents]
"""Returns the first version with the second one's taught entries, made anew from their evidence by a loaded model."""

Subject = str | frozenset[str] | bytes
"""What an entry is about: a question, a pattern's questions or, if it has no evidence, a digest of its vectors."""

_SAME_WEIGHTS = 0.15
"""The most that two probes may differ, as a share of their size. It is a cosine of about 0.99."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Replaced:
    """A fix that gave way to a new one for the same question."""

    question: str
    old_answer: str
    new_answer: str

    def __str__(self) -> str:
        old, new, question = self.old_answer[:80], self.new_answer[:80], textwrap.shorten(self.question, 200)
        return f"Replaced the fix that answered {old!r} by one that answers {new!r}: {question}"


class Inventory:
    """A version's entries, by what they are about."""

    def __init__(self, bank: Contents) -> None:
        self.bank, self.is_taught = bank, taught_rows(bank)

    @cached_property
    def digests(self) -> list[bytes]:
        rows = zip(*(getattr(self.bank.entries, name) for name in TENSORS), strict=True)
        return [hashlib.sha256(b"".join(vector.tobytes() for vector in row)).digest() for row in rows]

    @cached_property
    def subjects(self) -> list[Subject]:
        return [
            same_question(item.problem)
            if item.problem
            else frozenset(map(same_question, questions_of(item))) or self.digests[row]
            for row, item in enumerate(self.bank.entries.evidence)
        ]

    @cached_property
    def lessons(self) -> list[tuple[Subject, str]]:
        """Each entry's subject and answer, which stay the same when it is taught again."""
        return list(zip(self.subjects, (item.answer for item in self.bank.entries.evidence), strict=True))

    def about(self, taught: bool) -> set[Subject]:
        return {subject for subject, its in zip(self.subjects, self.is_taught, strict=True) if its == taught}

    def new_to(self, other: "Inventory", exactly: bool = False) -> NDArray[np.bool_]:
        """Its taught rows whose lesson the other lacks or, with `exactly`, whose vectors it lacks."""
        ours, theirs = (each.digests if exactly else each.lessons for each in (self, other))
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
class Changes:
    """`added` holds rows of other versions. `untaught` and `unfitted` are the subjects that lost such entries."""

    added: list[tuple[Inventory, NDArray[np.bool_]]] = field(default_factory=list)
    untaught: set[Subject] = field(default_factory=set)
    unfitted: set[Subject] = field(default_factory=set)
    carried: set[tuple[Subject, str]] = field(default_factory=set)
    """The lessons that have been added, since several labels may bring the same."""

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

    def applied_to(self, bank: Contents, reteach: Reteach | None) -> Contents:
        """Returns the same object if nothing bears on it. Raises Conflict if a fix can't be carried over."""
        if (self.untaught or self.unfitted) and (gone := self.removed_rows(own := Inventory(bank))).any():
            count = len({own.subjects[row] for row in np.flatnonzero(gone)})
            _log.info("Leaving out %d problems or patterns that were forgotten, rolled back or dropped", count)
            bank = select(bank, ~gone)
        for source, rows in self.added:
            fresh = np.array([each not in self.carried for each in source.lessons], bool)
            if (rows := rows & fresh & ~self.removed_rows(source)).any():
                _log.info("Carrying over %d taught entries from %s", rows.sum(), source.bank.manifest.address)
                for each in replaced_by(select(source.bank, rows), bank):
                    _log.warning("%s", each)
                bank = carry(bank, source.bank, rows, reteach)
                self.carried |= {source.lessons[row] for row in np.flatnonzero(rows)}
        return bank


def replaced_by(taught: Contents, bank: Contents) -> list[Replaced]:
    """The fixes of `bank` for the questions that `taught` has fixes for."""
    answers = {same_question(item.problem): item.answer for item in taught.entries.evidence if item.problem}
    old = (bank.entries.evidence[row] for row in np.flatnonzero(fix_rows(bank)).tolist())
    return [Replaced(e.problem, e.answer, answers[key]) for e in old if (key := same_question(e.problem)) in answers]


def carry(bank: Contents, source: Contents, rows: NDArray[np.bool_], reteach: Reteach | None) -> Contents:
    """`bank` with these taught rows of `source`: copied if their vectors suit it, and otherwise taught again."""
    ours, theirs, own = bank.manifest, source.manifest, Inventory(bank)
    what = f"the fixes of {theirs.address}" if theirs.version else "the new fixes"
    if ours.entries and not ours.skills:
        raise Conflict(f"a bank without skills can't hold {what}")
    subjects = Inventory(source).subjects
    wanted = [subjects[row] for row in np.flatnonzero(rows)]
    if (doubled := own.is_taught & _among(own.subjects, [each for each in wanted if not isinstance(each, str)])).any():
        bank = select(bank, ~doubled)
    if not len(bank.entries):
        bank = dataclasses.replace(bank, manifest=bank.manifest.replace(centre=b""))
    copyable = (ours.model, ours.key_space, ours.width) == (theirs.model, theirs.key_space, theirs.width)
    teachable = not any(isinstance(each, bytes) for each in wanted)
    try:
        if copyable and not (reteach and teachable and _is_asked_differently(ours, theirs)):
            return graft(bank, select(source, rows))
        if not teachable:
            raise Conflict(f"{what} must be taught again for {ours.model}/{ours.layer}, and have no evidence")
        if not reteach:
            raise Conflict(f"{what} must be taught again for {ours.model}/{ours.layer}, which takes the model")
        members = [member for each in wanted if isinstance(each, frozenset) for member in each]
        return reteach(bank, select(source, rows | (fix_rows(source) & _among(subjects, members))))
    except InvalidInput as error:
        raise Conflict(f"{what} can't be carried over: {error}") from None


def _among(subjects: Sequence[Subject], wanted: Sequence[Subject]) -> NDArray[np.bool_]:
    known = set(wanted)
    return np.array([each in known for each in subjects], bool)


def _is_asked_differently(ours: Manifest, theirs: Manifest) -> bool:
    """Under another prompt, or with other weights of the same name, a copied fix may not hold."""
    if (ours.system_prompt, ours.template_args) != (theirs.system_prompt, theirs.template_args):
        return True
    if not (ours.probe and theirs.probe and len(ours.probe.states) == len(theirs.probe.states)):
        return False
    first, second = (np.frombuffer(probe.states, "<f4") for probe in (ours.probe, theirs.probe))
    return bool(np.linalg.norm(first - second) > _SAME_WEIGHTS * np.linalg.norm(first))
