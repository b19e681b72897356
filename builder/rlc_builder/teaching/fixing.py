"""Finds which problems a bank gets wrong, makes entries for them, and keeps those that really put an answer right."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from rlc_builder.lessons import Lesson, lessons_in
from rlc_builder.teachers import Teacher
from rlc_builder.teaching.edits import fix_rows, graft, questions_of, rows_of, select, taught_part
from rlc_builder.teaching.entries import Drafts
from rlc_builder.teaching.families import Family, family_of, find_families
from rlc_builder.teaching.scopes import with_scopes
from rlc_builder.team import Team
from rlc_builder.workshop import Workshop
from rlc_client import Corrector, LocalBank
from rlc_client.method.probe import check_fit
from rlc_client.method.steps import choose_system_prompt
from rlc_evaluator.problems import Problem, problem_in
from rlc_evaluator.runs import Attempt, corrector_arm
from rlc_evaluator.tasks import REASONED, Task
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.questions import same_question

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """`taught` holds the new entries as a version of their own, if any. `unfixed` gives each problem's cause."""

    taught: Contents | None
    fixed: list[Problem]
    already_right: list[Problem]
    unfixed: dict[Problem, str]


def fix(shop: Workshop, bank: Contents, problems: Sequence[Problem], teacher: Teacher) -> Outcome:
    before = _attempts(shop, bank, problems, "Solving")
    right = {each.problem: each.answer.text for each in before if each.grade.correct}
    wrong = [problem for problem in problems if problem not in right]
    lessons = with_scopes(_lessons(shop, wrong, right, teacher), bank.manifest.system_prompt)
    causes = {lesson.problem: cause for lesson in lessons if (cause := _flaw(shop, lesson))}
    lessons = [lesson for lesson in lessons if lesson.problem not in causes]
    if bound := sum(bool(lesson.scope) and lesson.problem not in right for lesson in lessons):
        _log.info("%d fixes depend on what came before their newest turn, and hold in that conversation alone", bound)
    if not (count := sum(lesson.problem not in right for lesson in lessons)):
        return Outcome(None, [], list(right), {problem: causes[problem] for problem in wrong})

    drafts = Drafts(shop, bank)
    drafts.add(lessons)
    families = _families(shop, bank, drafts, count)
    wanted = {*range(count), *(n for family in families for n in family.members if n < len(lessons))}
    taught = drafts.taught(sorted(wanted), families)
    after = _attempts(shop, graft(bank, taught), problems, "Checking")
    failed = {each.problem: each for each in after if not each.grade.correct}
    # A new entry may reach a problem that was right. That one then needs a fix of its own.
    if broken := [n for n, each in enumerate(lessons) if each.problem in failed and n not in wanted]:
        taught = graft(taught, drafts.taught(broken, []))
        again = _attempts(shop, graft(bank, taught), [lessons[n].problem for n in broken], "Checking")
        failed = {p: each for p, each in failed.items() if p not in {a.problem for a in again if a.grade.correct}}

    fixed = [problem for problem in wrong if problem not in failed]
    gone = {dataclasses.replace(problem, solution="") for problem in failed}
    useless = np.array([problem_in(item) in gone for item in taught.entries.evidence], bool)
    unfixed = {p: causes.get(p, f"it still answers {each.answer.text[-80:]!r}") for p, each in failed.items()}
    if not fixed:
        return Outcome(None, [], list(right), {problem: unfixed[problem] for problem in wrong})
    return Outcome(select(taught, ~useless), fixed, [problem for problem in right if problem not in failed], unfixed)


def teach_again(shop: Workshop, bank: Contents, parent: Contents) -> Contents:
    """`bank`, with entries made anew for all that `parent` was taught. Each rank does the whole of it."""
    shop, old = dataclasses.replace(shop, team=Team()), taught_part(parent)
    lessons = with_scopes(lessons_in(old.entries.evidence), bank.manifest.system_prompt)
    if not lessons:
        raise InvalidInput(f"what {parent.manifest.address} was taught has no evidence; import an export that has it")
    if long := [each.problem.question for each in lessons if not _fits(shop, each)]:
        raise InvalidInput(f"a taught problem does not fit in this model's context; `rlc forget` it: {long[0]:.80}")
    drafts, places = (
        Drafts(shop, bank),
        {same_question(each.problem.question): n for n, each in enumerate(lessons) if not each.scope},
    )
    drafts.add(lessons)
    patterns = (map(same_question, questions_of(item)) for item in old.entries.evidence if not item.problem)
    groups = ([places[text] for text in texts if text in places] for texts in patterns)
    families = [family_of(drafts.around, lessons, drafts.keys, members) for members in groups if len(members) > 1]
    child = graft(bank, drafts.taught(range(len(lessons)), families))
    for each in _attempts(shop, child, [lesson.problem for lesson in lessons], "Checking what was taught"):
        if not each.grade.correct:
            _log.warning("warning: this fix is kept, but does not hold here: %.200s", each.problem.question)
    return child


def carry_over(shop: Workshop, bank: Contents, taught: Contents) -> Contents:
    """`teach_again` for a release: under `bank`'s own prompt, and for fixes that may be of another task."""
    check_fit(shop.decoder, bank.manifest)
    runner = dataclasses.replace(shop.runner, task=Task.stored(bank.manifest).plus(Task.stored(taught.manifest)))
    decoder, prompt = shop.decoder.under(bank.manifest), choose_system_prompt(None, bank.manifest)
    return teach_again(dataclasses.replace(shop, decoder=decoder, runner=runner, system_prompt=prompt), bank, taught)


def _attempts(shop: Workshop, bank: Contents, problems: Sequence[Problem], label: str) -> list[Attempt]:
    """As a host would answer, so with the bank's router."""
    local = LocalBank(bank) if len(bank.entries) else None
    corrector = Corrector.on(shop.decoder, local, system_prompt=shop.system_prompt, strict=True)
    return shop.runner.run(corrector_arm("bank", corrector), problems, label)


def _lessons(shop: Workshop, wrong: Sequence[Problem], right: dict[Problem, str], teacher: Teacher) -> list[Lesson]:
    """The wrong problems' first. Where a solution is missing, it is the teacher's, or the model's own right one."""
    bare = [p for p in (*wrong, *right) if not p.solution and shop.task.kind_of(p.answer) in REASONED]
    asked = [problem for problem in bare if problem not in right]
    written = dict(zip(asked, teacher.solve(asked) if asked else (), strict=True))
    texts = {p: text for p in bare if (text := right.get(p) or written[p]) and shop.runner.grade(text, p).correct}
    if missing := len(set(asked) - set(texts)):
        _log.info("%d problems have no worked solution, so their lessons are bare answers", missing)
    return [Lesson(problem, texts.get(problem) or shop.task.wanted_text(problem)) for problem in (*wrong, *right)]


def _flaw(shop: Workshop, lesson: Lesson) -> str:
    """Why no fit could put it right, if that can be told beforehand."""
    length, budget = len(shop.decoder.codec.encode(lesson.text)), shop.runner.max_new_tokens
    if not shop.runner.grade(lesson.text, lesson.problem).correct:
        return f"its solution is not graded as ending on its answer, {lesson.problem.answer:.80}"
    if length > budget:
        return f"its solution has {length} tokens, and --max-new-tokens is {budget}"
    return "" if _fits(shop, lesson) else "with its solution, it does not fit in the model's context"


def _fits(shop: Workshop, lesson: Lesson) -> bool:
    codec = shop.decoder.codec
    prompt = codec.prompt(lesson.problem.asked, shop.system_prompt)
    return len(prompt) + len(codec.encode(lesson.text)) < shop.decoder.context_limit


def _families(shop: Workshop, bank: Contents, drafts: Drafts, wrong: int) -> list[Family]:
    """Earlier fixes that are in no pattern yet may join one. Those that do are added to the `drafts`."""
    evidence, count = bank.entries.evidence, len(drafts.lessons)
    taken = [question for item in evidence if not item.problem for question in questions_of(item)]
    free = fix_rows(bank) & ~rows_of(bank, [*taken, *(each.problem.question for each in drafts.lessons)])
    earlier = {row: lesson for row in np.flatnonzero(free).tolist() for lesson in lessons_in([evidence[row]])}
    lessons = [*drafts.lessons, *with_scopes([*earlier.values()], bank.manifest.system_prompt)]
    keys = torch.cat([drafts.keys, torch.from_numpy(bank.entries.keys[list(earlier)])])
    families = find_families(drafts.around, lessons, keys, shop.task, wrong)
    joined = sorted(n for family in families for n in family.members if n >= count)
    drafts.add([lessons[n] for n in joined])
    return [Family([n if n < count else count + joined.index(n) for n in own], reach) for own, reach in families]
