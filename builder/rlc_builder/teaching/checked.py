"""Makes checked fixes: an entry for each wording, with a value that is kept only if the generated answer is right."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple, Self

import numpy as np

from rlc_builder.lessons import Lesson, Reader, lessons_in
from rlc_builder.teachers import Teacher
from rlc_builder.teaching.attempts import Outcome, attempts, flaw_of, lessons_for
from rlc_builder.teaching.edits import fix_rows, graft, select
from rlc_builder.teaching.entries import Drafts
from rlc_builder.teaching.families import LEAST_MEMBERS, families_among, form_of, free_lessons
from rlc_builder.teaching.reciting import Reciter
from rlc_builder.teaching.related import stale_fixes, suggest
from rlc_builder.teaching.requests import PlannedFix, Planner
from rlc_builder.workshop import Workshop
from rlc_client.fixes.words import words_of
from rlc_evaluator.problems import Problem
from rlc_proto.contents import Contents, Entries, guards_of
from rlc_proto.fixes import question_digest
from rlc_proto.manifest import Evidence, Skill
from rlc_proto.skills import Metric, metric_name, terms_name
from rlc_proto.vectors import Floats

OnProgress = Callable[[str, int, int], object]
"""Told the stage in words, how much of it is done, and how much there is."""

_SURE, _SURER = 2, 5
"""In how many contexts in a row a value must hold: at first, and for a wording that has failed."""
_LONG_ANSWER_TOKENS = 24
_FACTS = "text", "contains"
"""Kinds of output that are facts, as is a label for something with a name. Facts with one answer are no family."""


class Value(NamedTuple):
    """[process; result], and the `terms` and `task` of the skill that it acts through."""

    vector: Floats
    terms: bytes
    task: str = ""
    is_firm: bool = True
    """False if its fit ran out of steps."""

    @classmethod
    def at(cls, bank: Contents, row: int) -> Self:
        entries, skill = bank.entries, int(bank.entries.skills[row])
        vector = np.concatenate([entries.process[row], entries.result[row]])
        return cls(vector, bank.attachments[terms_name(skill)], bank.manifest.skills[skill].task)


class CheckedFixes:
    """For `bank`, which has an encoder."""

    def __init__(self, shop: Workshop, bank: Contents, on_progress: OnProgress | None = None) -> None:
        self._shop, self._bank = dataclasses.replace(shop, encoder=bank.manifest.encoder), bank
        self._tell: OnProgress = on_progress or (lambda *_: None)
        self._reciter = Reciter(shop, bank)
        self._texts: dict[PlannedFix, str] = {}
        self._values: dict[PlannedFix, list[Value]] = {}
        """One for each wording."""
        self._stamps: dict[PlannedFix, tuple[str, str]] = {}
        self._answers: dict[str, str] = {}
        self._causes: dict[PlannedFix, str] = {}
        self._patterns: Contents | None = None

    def teach(self, plans: Sequence[PlannedFix], teacher: Teacher, by: str) -> Outcome:
        """A fix that does not hold for all its wordings is left out, and any that it would have replaced stays."""
        now = datetime.now(UTC).isoformat(timespec="microseconds")
        self._stamps = {p: (by, now) if p.edits or not p.old else (p.old.changed_by, p.old.changed_at) for p in plans}
        right = self._right_already([plan for plan in plans if _may_be_needless(plan)])
        todo = [plan for plan in plans if plan not in right]
        self._write_lessons(todo, right, teacher)
        todo = [plan for plan in todo if plan not in self._causes]
        suggest(teacher, [plan for plan in todo if not plan.old], plans, self._bank, self._shop)
        todo += self._find_patterns(todo, [plan for plan in right if not plan.old and plan not in self._causes])
        self._fit(todo)
        self._check(todo, [plan for plan in right if plan not in todo])

        made = [plan for plan in self._values if plan not in self._causes]
        changed = [plan for plan in made if plan not in right]
        if not changed:
            made, self._causes = [], {plan: cause for plan, cause in self._causes.items() if plan not in right}
        unfixed = {edit.problem: cause for plan, cause in self._causes.items() for edit in plan.edits}
        fixed, kept = (
            list(dict.fromkeys(edit.problem for plan in own if plan not in self._causes for edit in plan.edits))
            for own in (changed, list(right))
        )
        warnings = [f"fix {p.id} stays unchecked: {cause}" for p, cause in self._causes.items() if not p.edits]
        warnings += [
            f"fix {plan.id} only just holds, and may be garbled for other wordings; a shorter answer would hold better"
            for plan in made
            if not all(value.is_firm for value in self._values[plan]) and self._is_long(plan)
        ]
        stale = stale_fixes(changed, self._bank)
        return Outcome(self._contents(made) if made else None, fixed, kept, unfixed, self._answers, stale, warnings)

    def again(self, source: Contents) -> Contents:
        """The bank with the fixes of `source`, fitted anew. None is left out, since somebody asked for each."""
        planner = Planner(source.manifest, source.entries)
        plans = [planner.planned(fix) for fix in planner.fixes.values() if fix.wordings]
        for plan in plans:
            assert plan.old
            self._texts[plan], self._stamps[plan] = _text_of(plan, source), (plan.old.changed_by, plan.old.changed_at)
            plan.old = None
        self._fit(plans)
        self._mend(self._failing(plans, [], every=True))
        return graft(self._bank, self._contents(plans)) if plans else self._bank

    def _right_already(self, plans: Sequence[PlannedFix]) -> dict[PlannedFix, str]:
        """Those whose wordings all get their answer, each with the text for its first."""
        asked = [problem for plan in plans for problem in plan.problems]
        self._tell("Asking the bank", 0, len(asked))
        found = {each.problem: each for each in attempts(self._shop, self._bank, asked, "Solving")}
        right = [plan for plan in plans if all(found[problem].grade.correct for problem in plan.problems)]
        self._answers |= {each.question: found[each].answer.text for plan in right for each in plan.problems}
        return {plan: found[plan.problems[0]].answer.text for plan in right}

    def _write_lessons(self, todo: Sequence[PlannedFix], right: dict[PlannedFix, str], teacher: Teacher) -> None:
        new = [plan for plan in todo if not plan.keeps_answer]
        said = {plan.problems[0]: text for plan, text in right.items()}
        lessons = lessons_for(self._shop, [plan.problems[0] for plan in new], said, teacher)
        self._texts = {plan: lesson.text for plan, lesson in zip([*new, *right], lessons, strict=True)}
        self._texts |= {plan: _text_of(plan, self._bank) for plan in todo if plan.keeps_answer}
        for plan in self._texts:
            if cause := next(filter(None, (flaw_of(self._shop, each) for each in self._lessons(plan))), ""):
                self._causes[plan] = cause
        self._causes = {plan: cause for plan, cause in self._causes.items() if plan not in right}

    def _is_long(self, plan: PlannedFix) -> bool:
        return len(self._shop.decoder.codec.encode(self._texts[plan])) > _LONG_ANSWER_TOKENS

    def _lessons(self, plan: PlannedFix) -> list[Lesson]:
        pairs = zip(plan.problems, plan.wordings, strict=True)
        return [Lesson(problem, self._texts[plan], scope=wording.scope) for problem, wording in pairs]

    def _find_patterns(self, todo: Sequence[PlannedFix], right: Sequence[PlannedFix]) -> list[PlannedFix]:
        """Returns those of the `right` that are in a family. A pattern's members are all fixes."""
        task = self._shop.task

        def may_join(plan: PlannedFix) -> bool:
            first, kind = self._lessons(plan)[0], task.kind_of(plan.answer)
            is_fact = kind in _FACTS or (kind == "label" and words_of(first.problem.question[:2000]).names)
            return not (plan.must_miss or first.scope or is_fact or flaw_of(self._shop, first))

        if not (new := [plan for plan in todo if not plan.keeps_answer and may_join(plan)]):
            return []
        plans = [*new, *filter(may_join, right)]
        lessons = [self._lessons(plan)[0] for plan in plans]
        earlier = free_lessons(self._bank, [lesson for plan in (*todo, *right) for lesson in self._lessons(plan)])
        forms = Counter(form_of(each, task) for each in (*lessons, *earlier.values()))
        if all(forms[form_of(each, task)] < LEAST_MEMBERS for each in lessons[: len(new)]):
            return []
        (drafts := Drafts(self._shop, self._bank)).add(lessons)
        if not (families := families_among(drafts, self._bank, earlier, task, len(new))):
            return []
        self._tell("Fitting patterns", 0, len(families))
        self._patterns = drafts.taught([], families)
        return [plans[n] for family in families for n in family.members if len(new) <= n < len(plans)]

    def _fit(self, plans: Sequence[PlannedFix]) -> None:
        """A fix that keeps its answer keeps its values too, and a new wording starts with the first."""
        for plan in plans:
            if plan.old and plan.old.checked and plan.keeps_answer:
                rows = (plan.old.entries[0] if each.row is None else each.row for each in plan.wordings)
                self._values[plan] = [Value.at(self._bank, row) for row in rows]
        new = [plan for plan in plans if plan not in self._values]
        for plan, value in zip(new, self._fitted([self._lessons(plan) for plan in new], _SURE), strict=True):
            self._values[plan] = [value] * len(plan.wordings)

    def _fitted(self, fixes: Sequence[Sequence[Lesson]], sure: int) -> list[Value]:
        """A worked solution is fitted through the skill that writes such solutions, if the bank has one."""
        self._tell("Fitting", 0, len(fixes))
        drafts, found = Drafts(self._shop, self._bank), dict[int, Value]()
        worked = [n for n, own in enumerate(fixes) if self._shop.task.works_out(own[0].problem)]
        if worked := [n for n in worked if drafts.has_skill_for(fixes[n][0])]:
            drafts.add([fixes[n][0] for n in worked])
            taught = drafts.taught(range(len(worked)), [], reaching=False)
            found = {n: Value.at(taught, row) for row, n in enumerate(worked)}
        if others := [n for n in range(len(fixes)) if n not in found]:
            vectors, firm = self._reciter.fit(
                [fixes[n] for n in others], sure, lambda done: self._tell("Fitting", len(worked) + done, len(fixes))
            )
            for n, vector, is_firm in zip(others, vectors.numpy(), firm, strict=True):
                found[n] = Value(vector, self._reciter.terms, is_firm=is_firm)
        return [found[n] for n in range(len(fixes))]

    def _check(self, todo: list[PlannedFix], others: Sequence[PlannedFix]) -> None:
        """A new entry may reach a problem that was right. That one then needs a fix of its own."""
        if not todo or not (failing := self._failing(todo, others)):
            return
        broken = [plan for plan in others if plan in failing]
        self._fit(broken)
        self._mend({plan: places for plan, places in failing.items() if plan not in broken})
        for plan, places in self._failing(list(failing), [], every=True).items():
            if wrong := [plan.wordings[at] for at in places if not plan.wordings[at].suggested]:
                asked = wrong[0].problem.question
                which = f" to {asked!r:.200}" * (len(plan.wordings) > 1)
                self._causes[plan] = (
                    f"it still answers {self._answers[asked][-80:]!r}{which}"
                    + "; try a shorter answer" * self._is_long(plan)
                )
            else:
                kept = [at for at in range(len(plan.wordings)) if at not in places]
                plan.wordings, self._values[plan] = (
                    [plan.wordings[at] for at in kept],
                    [self._values[plan][at] for at in kept],
                )

    def _mend(self, failing: dict[PlannedFix, list[int]]) -> None:
        """Each wording for which its fix's value does not hold gets one of its own."""
        places = [(plan, at) for plan, own in failing.items() for at in own]
        values = self._fitted([[self._lessons(plan)[at]] for plan, at in places], _SURER) if places else []
        for (plan, at), value in zip(places, values, strict=True):
            self._values[plan][at] = value

    def _failing(
        self, plans: Sequence[PlannedFix], others: Sequence[PlannedFix], every: bool = False
    ) -> dict[PlannedFix, list[int]]:
        """The places of the wordings that get a wrong answer. Those that held before are asked only with `every`."""
        asked: list[tuple[PlannedFix, int, Problem]] = []
        for plan in (*plans, *others):
            held = not every and plan.old and plan.old.checked and plan.keeps_answer and not plan.is_unchanged
            rows = enumerate(zip(plan.wordings, plan.problems, strict=True))
            asked += [
                (plan, at, problem) for at, (wording, problem) in rows if not held or not at or wording.row is None
            ]
        if not asked:
            return {}
        self._tell("Checking", 0, len(asked))
        bank = graft(self._bank, self._contents(list(self._values)))
        failing: dict[PlannedFix, list[int]] = {}
        for (plan, at, problem), each in zip(
            asked, attempts(self._shop, bank, [a[2] for a in asked], "Checking"), strict=True
        ):
            self._answers[problem.question] = each.answer.text
            if not each.grade.correct:
                failing.setdefault(plan, []).append(at)
        self._tell("Checking", len(asked), len(asked))
        return failing

    def _contents(self, plans: Sequence[PlannedFix]) -> Contents:
        """These fixes, and any patterns, as a version of their own."""
        reader = Reader(self._shop)
        rows = [(plan, each) for plan in plans for each in plan.wordings]
        readings = reader.tokenize([lesson for plan in plans for lesson in self._lessons(plan)])
        evidence = [
            reader.summary(reading).replace(fix=str(plan.record(wording, *self._stamps[plan])))
            for reading, (plan, wording) in zip(readings, rows, strict=True)
        ]
        keys = reader.encoded([each.problem.question for _, each in rows]).numpy()
        values = [value for plan in plans for value in self._values[plan]]
        taught = checked_contents(self._bank, keys, values, evidence, [each.scope for _, each in rows])
        taught = taught.derive(task=str(self._shop.task))
        return graft(taught, select(self._patterns, ~fix_rows(self._patterns))) if self._patterns else taught


def checked_contents(
    bank: Contents, keys: Floats, values: Sequence[Value], evidence: Sequence[Evidence], scopes: Sequence[str]
) -> Contents:
    """A skill needs a metric, and a checked one has no use for it, so its metric is all zeros."""
    kinds, files = list(dict.fromkeys(value[1:3] for value in values)), dict[str, bytes]()
    metric = Metric(np.zeros((keys.shape[1], 1), np.float32), np.zeros(1, np.float32)).to_bytes()
    for number, (terms, _) in enumerate(kinds):
        files |= {metric_name(number): metric, terms_name(number): terms}
    process, result = np.split(np.stack([value.vector for value in values]), 2, axis=1)
    digests = [question_digest(item.problem, scope) for item, scope in zip(evidence, scopes, strict=True)]
    columns = (
        np.array([kinds.index(value[1:3]) for value in values], np.uint32),
        guards_of([1] * len(keys), np.array(digests, np.uint64)),
    )
    manifest = bank.derive(skills=[Skill(task=task, taught=True, checked=True) for _, task in kinds]).manifest
    return Contents(manifest.replace(dtype="float32"), Entries(keys, process, result, evidence, *columns), files)


def _may_be_needless(plan: PlannedFix) -> bool:
    """A fix that somebody has named, or given exceptions, is made even if the answer is right without it."""
    if plan.old:
        return plan.is_unchanged and bool(plan.edits)
    return not (plan.must_miss or any(edit.id for edit in plan.edits))


def _text_of(plan: PlannedFix, bank: Contents) -> str:
    """The lesson that its old entries were fitted to."""
    assert plan.old
    lessons = lessons_in(bank.entries.evidence[row] for row in plan.old.entries)
    return lessons[0].text if lessons else plan.answer
