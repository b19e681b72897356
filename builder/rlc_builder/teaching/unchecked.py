"""Teaches a bank that has no encoder. Its fixes answer by similarity and numbers alone, and each has one wording."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np

from rlc_builder.teachers import Teacher
from rlc_builder.teaching.attempts import Outcome, attempts, flaw_of, lessons_for
from rlc_builder.teaching.edits import graft, select
from rlc_builder.teaching.entries import Drafts
from rlc_builder.teaching.families import families_among, free_lessons
from rlc_builder.teaching.scopes import with_scopes
from rlc_builder.workshop import Workshop
from rlc_evaluator.problems import Problem, problem_in
from rlc_proto.contents import Contents

_log = logging.getLogger(__name__)


def fix_unchecked(shop: Workshop, bank: Contents, problems: Sequence[Problem], teacher: Teacher) -> Outcome:
    """No two of the `problems` may be one question."""
    before = attempts(shop, bank, problems, "Solving")
    right = {each.problem: each.answer.text for each in before if each.grade.correct}
    wrong = [problem for problem in problems if problem not in right]
    lessons = with_scopes(lessons_for(shop, wrong, right, teacher), bank.manifest.system_prompt)
    causes = {lesson.problem: cause for lesson in lessons if (cause := flaw_of(shop, lesson))}
    lessons = [lesson for lesson in lessons if lesson.problem not in causes]
    if bound := sum(bool(lesson.scope) and lesson.problem not in right for lesson in lessons):
        _log.info("%d fixes depend on what came before their newest turn, and hold in that conversation alone", bound)
    if not (count := sum(lesson.problem not in right for lesson in lessons)):
        return Outcome(None, [], list(right), {problem: causes[problem] for problem in wrong})

    drafts = Drafts(shop, bank)
    drafts.add(lessons)
    families = families_among(drafts, bank, free_lessons(bank, lessons), shop.task, count)
    wanted = {*range(count), *(n for family in families for n in family.members if n < len(lessons))}
    taught = drafts.taught(sorted(wanted), families)
    after = attempts(shop, graft(bank, taught), problems, "Checking")
    failed = {each.problem: each for each in after if not each.grade.correct}
    # A new entry may reach a problem that was right. That one then needs a fix of its own.
    if broken := [n for n, each in enumerate(lessons) if each.problem in failed and n not in wanted]:
        taught = graft(taught, drafts.taught(broken, []))
        again = attempts(shop, graft(bank, taught), [lessons[n].problem for n in broken], "Checking")
        failed = {p: each for p, each in failed.items() if p not in {a.problem for a in again if a.grade.correct}}

    fixed = [problem for problem in wrong if problem not in failed]
    gone = {dataclasses.replace(problem, solution="") for problem in failed}
    useless = np.array([problem_in(item) in gone for item in taught.entries.evidence], bool)
    unfixed = {p: causes.get(p, f"it still answers {each.answer.text[-80:]!r}") for p, each in failed.items()}
    said = {each.problem.question: each.answer.text for each in after}
    if not fixed:
        return Outcome(None, [], list(right), {problem: unfixed[problem] for problem in wrong})
    return Outcome(select(taught, ~useless), fixed, [p for p in right if p not in failed], unfixed, said)
