"""`rlc eval --promote`: a tag goes to a version only if that is no step back from the tag's holder."""

import dataclasses
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rlc_client import Bank, BankClient, Corrector
from rlc_client.banks.labels import address_of, common_ancestor, holder_of, label_of, move_tag
from rlc_client.method.decoder import Decoder
from rlc_evaluator.comparison import Comparison
from rlc_evaluator.problems import Problem, problem_in
from rlc_evaluator.runs import ArmRunner, Attempt, corrector_arm
from rlc_evaluator.tasks import Task
from rlc_evaluator.versions import Change
from rlc_proto.address import check_tag
from rlc_proto.inventory import Inventory, Removals

_SHOWN = 10


@dataclass(frozen=True)
class Review:
    """A candidate beside the tag's holder. Any of the `objections` keeps the tag where it is.

    `lost` are the holder's taught questions that the candidate gets wrong. `revived` are the candidate's questions
    that the holder has forgotten.
    """

    tag: str
    objections: list[str]
    change: Change | None = None
    lost: list[str] = field(default_factory=list)
    revived: list[str] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        holder = self.change and self.change.as_dict()
        verdict = {"promoted": not self.objections, "objections": self.objections}
        return verdict | {"holder": holder, "lost_fixes": self.lost, "revived": self.revived}

    def lines(self) -> list[str]:
        lines = []
        for label, questions in (("Lost fix", self.lost), ("Forgotten before", self.revived)):
            lines += [f"{label}: {textwrap.shorten(question, 110)}" for question in questions[:_SHOWN]]
            lines += [f"{label}: {len(questions) - _SHOWN} more, which --json lists"] * (len(questions) > _SHOWN)
        return lines


@dataclass(frozen=True)
class Promotion:
    """`holder` is the version that the tag meant before the evaluation, at any of the model's layers."""

    service: BankClient
    candidate: Bank
    tag: str
    holder: Bank | None

    @classmethod
    def begin(cls, service: BankClient, candidate: Bank, tag: str) -> Self:
        holder = holder_of(service, label_of(candidate.manifest.model, candidate.manifest.name, check_tag(tag)))
        return cls(service, candidate, tag, service.open(holder.address) if holder else None)

    def conclude(
        self,
        decoder: Decoder,
        runner: ArmRunner,
        comparison: Comparison,
        against: Change | None,
        max_broken: int | None,
    ) -> Review:
        """Records the evaluation, and moves the tag unless there is an objection. Conflict if it has been moved."""
        evaluation = comparison.evaluation()
        assert evaluation
        self.service.set_evaluation(self.candidate.address, evaluation)
        review = self._review(decoder, runner, comparison.attempts[evaluation.arm], max_broken)
        objections = [] if comparison.gains else ["its gain over the plain model is not significant"]
        if against and against.paired.loses:
            objections.append(f"it is significantly worse than {against.old}")
        if not (objections := objections + review.objections):
            move_tag(self.service, self.candidate.manifest, self.tag, self.holder.manifest if self.holder else None)
        return dataclasses.replace(review, objections=objections)

    def _review(
        self, decoder: Decoder, runner: ArmRunner, attempts: Sequence[Attempt], max_broken: int | None
    ) -> Review:
        """`attempts` are the candidate's, as its hosts get it. The holder is run on the same problems."""
        if not self.holder or self.holder.address == self.candidate.address:
            return Review(self.tag, [])
        theirs = _attempts(decoder, runner, self.holder, [each.problem for each in attempts], "holder")
        change = Change(self.holder.address, self.candidate.address, theirs, attempts)
        fixed, broken = change.paired.rescued, change.paired.destroyed
        lost, revived = self._undone(decoder, runner, self.holder)
        objections = {
            f"it breaks {broken} of the holder's right answers and fixes {fixed}": broken > fixed,
            f"it breaks {broken}, and --max-broken is {max_broken}": max_broken is not None and broken > max_broken,
            f"it loses {len(lost)} of the holder's taught fixes": bool(lost),
            f"it brings back {len(revived)} problems that the holder has forgotten": bool(revived),
        }
        return Review(self.tag, [text for text, holds in objections.items() if holds], change, lost, revived)

    def _undone(self, decoder: Decoder, runner: ArmRunner, holder: Bank) -> tuple[list[str], list[str]]:
        ancestor = common_ancestor(self.service, self.candidate.manifest, holder.manifest)
        onward = address_of(ancestor) == holder.address
        if not holder.manifest.taught and (onward or not ancestor):
            return [], []
        ours, theirs = Inventory(self.candidate.download()), Inventory(holder.download())
        revived: list[str] = []
        if ancestor and not onward:
            changes = Removals()
            changes.note_removals(Inventory(self.service.download(ancestor.address)), theirs, related=True)
            items = (ours.bank.entries.evidence[row] for row in np.flatnonzero(changes.removed_rows(ours)).tolist())
            revived = list(dict.fromkeys(item.problem for item in items if item.problem))
        return _lost_fixes(decoder, runner, (self.candidate, ours), (holder, theirs), onward), revived


def _lost_fixes(
    decoder: Decoder, runner: ArmRunner, new: tuple[Bank, Inventory], old: tuple[Bank, Inventory], onward: bool
) -> list[str]:
    """Those that the candidate answers wrongly, unless it has the same fix and the holder is wrong too.

    A candidate that comes `onward` from the holder may have been taught another answer, which loses nothing.
    """
    (candidate, ours), (holder, theirs) = new, old
    evidence, lacking, taught = theirs.bank.entries.evidence, theirs.new_to(ours), ours.about(taught=True)
    rows = [
        row
        for row in np.flatnonzero(theirs.is_taught).tolist()
        if not isinstance(theirs.subjects[row], frozenset)
        and not (onward and lacking[row] and theirs.subjects[row] in taught)
    ]
    lost = [f"entry {row}, which has no evidence" for row in rows if lacking[row] and not evidence[row].problem]
    problems = {row: problem_in(evidence[row]) for row in rows if evidence[row].problem}
    if not (asked := list(problems.values())):
        return lost
    runner = dataclasses.replace(runner, task=Task.stored(holder.manifest).covering(asked))
    answers = _attempts(decoder, runner, candidate, asked, "taught fixes")
    wrong = [row for row, each in zip(problems, answers, strict=True) if not each.grade.correct]
    doubtful = [problems[row] for row in wrong if not lacking[row]]
    before = _attempts(decoder, runner, holder, doubtful, "holder's fixes") if doubtful else []
    never_held = {each.problem for each in before if not each.grade.correct}
    return lost + [problems[row].question for row in wrong if problems[row] not in never_held]


def _attempts(
    decoder: Decoder, runner: ArmRunner, bank: Bank, problems: Sequence[Problem], label: str
) -> list[Attempt]:
    return runner.run(corrector_arm(label, Corrector.on(decoder, bank, strict=True)), problems)
