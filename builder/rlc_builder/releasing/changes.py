"""What was taught and forgotten between two versions, and the same changes made to a third."""

import dataclasses
import logging
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rlc_builder.teaching.edits import fix_rows, graft, select
from rlc_proto.contents import Contents
from rlc_proto.errors import Conflict, InvalidInput
from rlc_proto.inventory import Inventory, Removals, Subject
from rlc_proto.manifest import Manifest

Reteach = Callable[[Contents, Contents], Contents]
"""Returns the first version with the second one's taught entries, made anew from their evidence by a loaded model."""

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


@dataclass
class Changes(Removals):
    """With the rows of other versions that are to be `added`."""

    added: list[tuple[Inventory, NDArray[np.bool_]]] = field(default_factory=list)
    carried: set[tuple[Subject, str]] = field(default_factory=set)
    """The lessons that have been added, since several labels may bring the same."""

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
    """The fixes of `bank` for the questions that `taught` has other answers for."""
    new = zip(Inventory(taught).subjects, taught.entries.evidence, strict=True)
    answers = {subject: item.answer for subject, item in new if item.problem}
    old = zip(Inventory(bank).subjects, bank.entries.evidence, fix_rows(bank), strict=True)
    changed = ((item, answers.get(key, item.answer)) for key, item, is_fix in old if is_fix)
    return [Replaced(item.problem, item.answer, answer) for item, answer in changed if answer != item.answer]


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
