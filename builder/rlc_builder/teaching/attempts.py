"""What teaching any kind of fix takes: asking the bank, writing the lessons, and telling how it went."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

from rlc_builder.lessons import Lesson
from rlc_builder.teachers import Teacher
from rlc_builder.workshop import Workshop
from rlc_client import Corrector, LocalBank
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import Attempt, corrector_arm
from rlc_evaluator.tasks import REASONED
from rlc_proto.contents import Contents
from rlc_proto.fixes import Fix

_SPARE_TOKENS = 3

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """`taught` holds the new entries as a version of their own, if any. `unfixed` gives each problem's cause.

    `answers` has the text that was generated for each wording that was checked. `stale` are other fixes that seem to
    hold an answer which has been changed.
    """

    taught: Contents | None
    fixed: list[Problem]
    already_right: list[Problem]
    unfixed: dict[Problem, str]
    answers: dict[str, str] = field(default_factory=dict)
    stale: list[Fix] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def attempts(shop: Workshop, bank: Contents, problems: Sequence[Problem], label: str) -> list[Attempt]:
    """As a host would answer, so with the bank's router. An answer stops once it is too long to be right."""
    if not problems:
        return []
    local = LocalBank(bank) if len(bank.entries) else None
    arm = corrector_arm("bank", Corrector.on(shop.decoder, local, system_prompt=shop.system_prompt, strict=True))
    budgets, found = [_budget(shop, problem) for problem in problems], dict[Problem, Attempt]()
    if len(problems) <= shop.decoder.batch_size // 2:  # one small batch is quicker than several
        budgets = [max(budgets)] * len(problems)
    for budget in sorted(set(budgets)):
        own = [problem for problem, its in zip(problems, budgets, strict=True) if its == budget]
        found.update(
            zip(own, dataclasses.replace(shop.runner, max_new_tokens=budget).run(arm, own, label), strict=True)
        )
    return [found[problem] for problem in problems]


def _budget(shop: Workshop, problem: Problem) -> int:
    """It is rounded up, so that few batches are needed."""
    runner, codec = shop.runner, shop.decoder.codec
    if runner.custom or runner.judge or codec.thinks or shop.task.kind_of(problem.answer) not in ("label", "text"):
        return runner.max_new_tokens
    needed = len(codec.encode(problem.answer)) + _SPARE_TOKENS
    return min(runner.max_new_tokens, next(size for size in (8, 16, 32, needed + -needed % 64) if size >= needed))


def lessons_for(shop: Workshop, wrong: Sequence[Problem], right: dict[Problem, str], teacher: Teacher) -> list[Lesson]:
    """The wrong problems' first. Where a solution is missing, it is the teacher's, or the model's own right one."""
    bare = [p for p in (*wrong, *right) if not p.solution and shop.task.kind_of(p.answer) in REASONED]
    asked = [problem for problem in bare if problem not in right]
    written = dict(zip(asked, teacher.solve(asked) if asked else (), strict=True))
    texts = {p: text for p in bare if (text := right.get(p) or written[p]) and shop.runner.grade(text, p).correct}
    if missing := len(set(asked) - set(texts)):
        _log.info("%d problems have no worked solution, so their lessons are bare answers", missing)
    return [Lesson(problem, texts.get(problem) or shop.task.wanted_text(problem)) for problem in (*wrong, *right)]


def flaw_of(shop: Workshop, lesson: Lesson) -> str:
    """Why no fit could put it right, if that can be told beforehand."""
    length, budget = len(shop.decoder.codec.encode(lesson.text)), shop.runner.max_new_tokens
    if not shop.runner.grade(lesson.text, lesson.problem).correct:
        return f"its solution is not graded as ending on its answer, {lesson.problem.answer:.80}"
    if length > budget:
        return f"its solution has {length} tokens, and --max-new-tokens is {budget}"
    return "" if fits(shop, lesson) else "with its solution, it does not fit in the model's context"


def fits(shop: Workshop, lesson: Lesson) -> bool:
    codec = shop.decoder.codec
    prompt = codec.prompt(lesson.problem.asked, shop.system_prompt)
    return len(prompt) + len(codec.encode(lesson.text)) < shop.decoder.context_limit
