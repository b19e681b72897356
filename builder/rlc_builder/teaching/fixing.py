"""Makes the fixes that a bank needs, and makes a version's fixes anew for another."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np

from rlc_builder.lessons import lessons_in
from rlc_builder.teachers import Teacher
from rlc_builder.teaching.attempts import Outcome as Outcome
from rlc_builder.teaching.attempts import attempts, fits
from rlc_builder.teaching.checked import CheckedFixes, OnProgress
from rlc_builder.teaching.edits import checked_rows, fix_rows, graft, questions_of, select, taught_part
from rlc_builder.teaching.entries import Drafts
from rlc_builder.teaching.families import family_of
from rlc_builder.teaching.requests import FixEdit, Planner
from rlc_builder.teaching.scopes import with_scopes
from rlc_builder.teaching.unchecked import fix_unchecked
from rlc_builder.team import Team
from rlc_builder.workshop import Workshop
from rlc_client.method.probe import check_fit
from rlc_client.method.steps import choose_system_prompt
from rlc_evaluator.problems import Problem
from rlc_evaluator.tasks import Task
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.questions import same_question

_log = logging.getLogger(__name__)


def fix(
    shop: Workshop,
    bank: Contents,
    problems: Sequence[Problem | FixEdit],
    teacher: Teacher,
    by: str = "",
    on_progress: OnProgress | None = None,
    upgrade: bool = False,
) -> Outcome:
    """With `upgrade`, the bank's fixes from before format 4 become checked ones too."""
    manifest, planner = bank.manifest, Planner(bank.manifest, bank.entries)
    plans = planner.apply([FixEdit.of(each) for each in problems])
    unchecked = [each for each in planner.fixes.values() if not each.checked]
    if manifest.encoder:
        if upgrade:
            plans += [planner.planned(each) for each in unchecked if each.id not in planner.plans and each.wordings]
        outcome = CheckedFixes(shop, bank, on_progress).teach(plans, teacher, by)
        left = 0 if upgrade else sum(each.id not in planner.plans for each in unchecked)
        advice = (
            f"{left} fixes are from an earlier release, and answer unchecked; `rlc teach --upgrade` checks them too"
        )
        warnings = [*planner.warnings, *outcome.warnings, *[advice] * bool(left)]
    else:
        advice = f"`rlc tune --recipe best --bank {manifest.address}` upgrades it"
        for plan in [each for each in plans if len(each.wordings) > 1 or each.must_miss]:
            cause = f"a bank without an encoder can't hold several wordings, or questions to miss; {advice}"
            planner.refused += [(edit, cause) for edit in plans.pop(plans.index(plan)).edits]
        outcome = fix_unchecked(shop, bank, [plan.problems[0] for plan in plans], teacher)
        warnings = [
            f"this bank has no encoder, so its fixes miss many rewordings and answer some near misses; {advice}"
        ]
    refused = {edit.problem: cause for edit, cause in planner.refused}
    return dataclasses.replace(outcome, unfixed=outcome.unfixed | refused, warnings=warnings)


def teach_again(shop: Workshop, bank: Contents, parent: Contents) -> Contents:
    """`bank`, with entries made anew for all that `parent` was taught. Each rank does the whole of it.

    Fixes stay of their kind, so that the same hosts can open the result, unless `bank` gains or loses the encoder.
    """
    shop, old = dataclasses.replace(shop, team=Team()), taught_part(parent)
    lessons = with_scopes(lessons_in(old.entries.evidence), bank.manifest.system_prompt)
    if not lessons:
        raise InvalidInput(f"what {parent.manifest.address} was taught has no evidence; import an export that has it")
    if long := [each.problem.question for each in lessons if not fits(shop, each)]:
        raise InvalidInput(f"a taught problem does not fit in this model's context; `rlc forget` it: {long[0]:.80}")
    checked = (checked_rows(old) if old.manifest.encoder else fix_rows(old)) & bool(bank.manifest.encoder)
    if old.manifest.checked and not bank.manifest.encoder:
        _log.warning("warning: without an encoder, fixes are not checked, and lose the questions that they must miss")

    unchecked = {each.problem for each in lessons_in(old.entries.take(np.flatnonzero(~checked)).evidence)}
    patterns = [set(map(same_question, questions_of(item))) for item in old.entries.evidence if not item.problem]
    members = set[str]().union(*patterns)
    needed = [each for each in lessons if each.problem in unchecked or same_question(each.problem.question) in members]
    drafts, child = Drafts(shop, bank), bank
    drafts.add(needed)
    places = {same_question(each.problem.question): n for n, each in enumerate(needed) if not each.scope}
    groups = (sorted(places[text] for text in texts if text in places) for texts in patterns)
    families = [family_of(drafts.around, needed, drafts.keys, group) for group in groups if len(group) > 1]
    if (wanted := [n for n, each in enumerate(needed) if each.problem in unchecked]) or families:
        child = graft(child, drafts.taught(wanted, families))
    if checked.any():
        child = CheckedFixes(shop, child).again(select(old, checked))
    for each in attempts(shop, child, [lesson.problem for lesson in lessons], "Checking what was taught"):
        if not each.grade.correct:
            _log.warning("warning: this fix is kept, but does not hold here: %.200s", each.problem.question)
    return child


def carry_over(shop: Workshop, bank: Contents, taught: Contents) -> Contents:
    """`teach_again` for a release: under `bank`'s own prompt, and for fixes that may be of another task."""
    check_fit(shop.decoder, bank.manifest)
    runner = dataclasses.replace(shop.runner, task=Task.stored(bank.manifest).plus(Task.stored(taught.manifest)))
    decoder, prompt = shop.decoder.under(bank.manifest), choose_system_prompt(None, bank.manifest)
    return teach_again(dataclasses.replace(shop, decoder=decoder, runner=runner, system_prompt=prompt), bank, taught)
