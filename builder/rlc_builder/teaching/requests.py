"""What somebody asks to be taught, and the fixes that would come of it. It fits nothing, and needs no torch."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rlc_builder.teaching.scopes import scopes_for
from rlc_client.fixes.sentences import is_follow_up
from rlc_client.method.conversation import Question, as_messages, newest_turn
from rlc_evaluator.problems import Problem, problem_in
from rlc_proto.contents import Entries
from rlc_proto.errors import InvalidInput
from rlc_proto.fixes import Asked, Fix, FixRecord, describe, fixes_in, id_for, record_of, subject_of, text_of
from rlc_proto.limits import MAX_EVIDENCE_BYTES
from rlc_proto.manifest import Evidence, Manifest
from rlc_proto.questions import same_question

_ID = re.compile(r"[A-Za-z0-9][\w.-]{0,63}", re.ASCII)


@dataclass(frozen=True)
class FixEdit:
    """A new fix, or a change to the fix that has this `id` or one of these wordings.

    `question` and `wordings` are ways to ask it, and `must_miss` are questions that it must not answer. Each is text,
    or chat messages that end with it. All are added to what the fix has, and those in `remove` are taken out. An
    `answer` holds for all wordings; a fix that exists keeps its own if none is given.
    """

    question: Question = ""
    answer: str = ""
    id: str = ""
    wordings: Sequence[Question] = ()
    must_miss: Sequence[Question] = ()
    remove: Sequence[str] = ()
    solution: str = ""

    def __post_init__(self) -> None:
        for name in ("wordings", "must_miss", "remove"):
            if isinstance(given := getattr(self, name), str):
                raise InvalidInput(f"{name} must be a list; for one, pass [{given!r:.60}]")

    @classmethod
    def of(cls, given: "Problem | FixEdit") -> "FixEdit":
        return given if isinstance(given, FixEdit) else cls(given.asked, given.answer, solution=given.solution)

    @property
    def problem(self) -> Problem:
        """How it is named in an outcome. Without a question, its first wording or its id stands for one."""
        asked = self.question or next(iter(self.wordings), "") or self.id
        try:
            return Problem.of(asked, self.answer, self.solution)
        except InvalidInput:
            return Problem(repr(asked), self.answer, self.solution)


class Wording(NamedTuple):
    """One with a `scope` needs its conversation. It has the entry `row` already, if it has one.

    One that is `suggested` was written by a teacher, and is left out if the fix does not hold for it.
    """

    problem: Problem
    scope: str = ""
    row: int | None = None
    suggested: bool = False

    @property
    def subject(self) -> str:
        return subject_of(Evidence(**self.problem.as_evidence(), fix=str(FixRecord(scope=self.scope))), 0)


@dataclass(eq=False)
class PlannedFix:
    """A fix as it is to be, after the `edits`. It takes the place of the `old` one, if there is one."""

    id: str
    answer: str = ""
    solution: str = ""
    wordings: list[Wording] = field(default_factory=list)
    must_miss: list[Asked] = field(default_factory=list)
    erased: tuple[int, ...] = ()
    old: Fix | None = None
    edits: list[FixEdit] = field(default_factory=list)

    @property
    def problems(self) -> list[Problem]:
        """One for each wording, with the fix's answer."""
        return [dataclasses.replace(w.problem, answer=self.answer, solution=self.solution) for w in self.wordings]

    @property
    def keeps_answer(self) -> bool:
        return self.old is not None and self.old.answer == self.answer and not self.solution

    @property
    def is_unchanged(self) -> bool:
        if not (self.old and self.keeps_answer and tuple(self.must_miss) == self.old.must_miss):
            return False
        return tuple(each.row for each in self.wordings) == self.old.entries

    def record(self, wording: Wording, by: str, at: str) -> FixRecord:
        fields = {"id": self.id, "scope": wording.scope, "must_miss": self.must_miss, "erased": self.erased}
        return FixRecord.of(**fields, changed_by=by, changed_at=at)


class Planner:
    """Applies edits to the fixes among `entries`. `refused` has each edit that can't be made, with the cause."""

    def __init__(self, manifest: Manifest, entries: Entries) -> None:
        self._manifest, self._evidence = manifest, entries.evidence
        self._digests = entries.guards["numbers"].tolist()
        self.fixes = {fix.id: fix for fix in fixes_in(manifest, entries)}
        self._owners = {self._subject(row): fix.id for fix in self.fixes.values() for row in fix.entries}
        self._owners.pop("", None)
        self.plans: dict[str, PlannedFix] = {}
        self.refused: list[tuple[FixEdit, str]] = []
        self.warnings: list[str] = []

    def apply(self, edits: Sequence[FixEdit]) -> list[PlannedFix]:
        """Edits that give one fix two answers are all refused, since none can be told to be the right one."""
        usable, disputed = [], dict[str, str]()
        for edit in edits:
            try:
                usable.append((edit, _problems_of(edit)))
            except InvalidInput as error:
                self.refused.append((edit, str(error)))
        scopes = iter(scopes_for([each for _, own in usable for each in own], self._manifest.system_prompt, True))
        for edit, problems in usable:
            wordings = [Wording(problem, next(scopes)) for problem in problems]
            try:
                plan = self._edited(self._target(edit, wordings), edit, wordings)
            except InvalidInput as error:
                self.refused.append((edit, str(error)))
                continue
            if len(answers := {same_question(each.answer): each.answer for each in plan.edits if each.answer}) > 1:
                disputed[plan.id] = "it is given two answers, {:.40} and {:.40}".format(*map(repr, answers.values()))
            self._keep(plan)
        for name, cause in disputed.items():
            self.refused += [(edit, cause) for edit in self.plans.pop(name).edits]
        return [plan for plan in self.plans.values() if plan.wordings]

    def planned(self, fix: Fix) -> PlannedFix:
        """A fix that exists, as it is."""
        rows = [row for row in fix.entries if self._evidence[row].problem]
        problems = [problem_in(self._evidence[row]) for row in rows]
        if fix.checked:
            scopes = [record_of(self._evidence[row]).scope for row in rows]
        else:
            scopes = [self._released_scope(row, problem) for row, problem in zip(rows, problems, strict=True)]
        wordings = list(map(Wording, problems, scopes, rows))
        erased = record_of(self._evidence[rows[0]]).erased if rows else ()
        return PlannedFix(fix.id, fix.answer, "", wordings, list(fix.must_miss), erased, fix)

    def _released_scope(self, row: int, problem: Problem) -> str:
        if "\0" not in self._subject(row):
            return ""
        return scopes_for([problem, dataclasses.replace(problem, answer="")], self._manifest.system_prompt)[0]

    def _subject(self, row: int) -> str:
        return subject_of(self._evidence[row], self._digests[row])

    def _target(self, edit: FixEdit, wordings: Sequence[Wording]) -> PlannedFix:
        """A copy of the fix that it changes, or a new one."""
        name = edit.id or next((self._owners[w.subject] for w in wordings if w.subject in self._owners), "")
        if plan := self.plans.get(name):
            return dataclasses.replace(plan, wordings=[*plan.wordings], must_miss=[*plan.must_miss])
        if name in self.fixes:
            return self.planned(self.fixes[name])
        if not (wordings and edit.answer):
            lacking = f"there is no fix {name}, and " * bool(name)
            raise InvalidInput(f"{lacking}a new fix needs a question and an answer")
        name = name or id_for(wordings[0].subject)
        while name in self.fixes or name in self.plans:  # its first wording has left the fix that was named after it
            name = id_for(name)
        return PlannedFix(name)

    def _edited(self, plan: PlannedFix, edit: FixEdit, wordings: Sequence[Wording]) -> PlannedFix:
        plan.answer, plan.solution = edit.answer or plan.answer, edit.solution or plan.solution
        plan.edits = [*plan.edits, edit]
        for text in edit.remove:
            count, key = len(plan.wordings) + len(plan.must_miss), same_question(text)
            plan.wordings = [each for each in plan.wordings if same_question(each.problem.question) != key]
            plan.must_miss = [each for each in plan.must_miss if same_question(text_of(each)) != key]
            if count == len(plan.wordings) + len(plan.must_miss):
                raise InvalidInput(f"fix {plan.id} has no wording or exception {text!r:.200}")
        first = next(iter(wordings if edit.question else plan.wordings or wordings), None)
        for at, wording in enumerate(wordings):
            if first and first.scope and not wording.problem.conversation and (at or not edit.question):
                wording = Wording(first.problem.asking(wording.problem.question), first.scope)
            plan.must_miss = [each for each in plan.must_miss if not _is(each, wording)]
            if wording.subject not in {each.subject for each in plan.wordings}:
                plan.wordings.append(wording)
        for exception in map(_as_asked, edit.must_miss):
            if any(_is(exception, each) for each in plan.wordings):
                raise InvalidInput(f"{describe(exception)!r:.200} can't be both a wording and a question to miss")
            plan.must_miss += [exception] * (exception not in plan.must_miss)
        if not plan.wordings:
            raise InvalidInput(f"that would leave fix {plan.id} no wording; `rlc forget {plan.id}` removes it")
        if not plan.answer:
            raise InvalidInput(f"the text of fix {plan.id} was erased, so it needs its answer again")
        if len(str(plan.record(plan.wordings[0], "", "")).encode()) > MAX_EVIDENCE_BYTES // 2:
            raise InvalidInput(f"the questions to miss may have {MAX_EVIDENCE_BYTES // 2} bytes in all")
        return plan

    def _keep(self, plan: PlannedFix) -> None:
        """A wording belongs to one fix, so any other loses it."""
        self.plans[plan.id] = plan
        for wording in (each for each in plan.wordings if each.row is None):
            if (owner := self._owners.get(wording.subject)) != plan.id:
                if other := self.plans.get(owner or ""):
                    other.wordings = [each for each in other.wordings if each.subject != wording.subject]
                if not wording.scope and is_follow_up(wording.problem.question):
                    self.warnings.append(
                        f"{wording.problem.question!r:.200} reads as a follow-up, and is taught without its "
                        "conversation, so it holds only as a first message. "
                        "Give the earlier turns too, or name its subject"
                    )
            self._owners[wording.subject] = plan.id


def _problems_of(edit: FixEdit) -> list[Problem]:
    if edit.id and not _ID.fullmatch(edit.id):
        raise InvalidInput(f"an id is up to 64 letters, digits, '.', '_' and '-', not {edit.id!r:.80}")
    asked = [*[edit.question] * bool(edit.question), *edit.wordings]
    for each in (*asked, *edit.must_miss):
        if not (each and newest_turn(each).strip()) or as_messages(each)[-1].get("role") not in ("user", "tool"):
            raise InvalidInput("a question is blank, or its messages don't end with the user's or a tool's")
    if edit.answer and not edit.answer.strip():
        raise InvalidInput("a new fix needs a question and an answer")
    return [Problem.of(each, edit.answer) for each in asked]


def _as_asked(question: Question) -> Asked:
    problem = Problem.of(question, "")
    return list(problem.conversation) if problem.conversation else problem.question


def _is(exception: Asked, wording: Wording) -> bool:
    """The same words in another conversation are another question."""
    if isinstance(exception, str):
        return same_question(exception) == same_question(wording.problem.question)
    return exception == list(wording.problem.conversation or ())
