"""What lies around a fix: the wordings and near misses that a teacher suggests, and other fixes with its old answer."""

import logging
from collections.abc import Sequence

import numpy as np

from rlc_builder.lessons import Lesson
from rlc_builder.teachers import Reworder, Teacher
from rlc_builder.teaching.attempts import fits
from rlc_builder.teaching.requests import PlannedFix, Wording
from rlc_builder.workshop import Workshop
from rlc_client import LocalBank
from rlc_client.encoders import encode
from rlc_client.fixes.rules import objection
from rlc_client.fixes.sentences import core_of, is_follow_up
from rlc_client.fixes.words import words_of
from rlc_evaluator.tasks import is_sentence
from rlc_proto.contents import Contents
from rlc_proto.fixes import Fix, fixes_in
from rlc_proto.questions import same_question

_RELATED = 0.5
"""The least cosine of two texts about one thing."""

_log = logging.getLogger(__name__)


def suggest(
    teacher: Teacher, new: Sequence[PlannedFix], plans: Sequence[PlannedFix], bank: Contents, shop: Workshop
) -> None:
    """Adds to the `new` fixes what the teacher writes for them, as far as it passes for what it should be.

    A wording must keep the question's names, numbers and the like, and be nearer to it than to any other fix.
    """
    own = [plan for plan in new if not plan.wordings[0].scope]
    if not (own and isinstance(teacher, Reworder) and (encoder := bank.manifest.encoder)):
        return
    known = [(plan.answer, each.problem.question) for plan in plans for each in plan.wordings]
    keys = encode(encoder, [text for _, text in known])
    earlier = bank.entries.guards["numbers"] > 0
    known += [
        (item.answer, item.problem) for item, is_fix in zip(bank.entries.evidence, earlier, strict=True) if is_fix
    ]
    keys, taken = np.concatenate([keys, bank.entries.keys[earlier]]), {same_question(text) for _, text in known}
    for plan, found in zip(own, teacher.reword([plan.problems[0] for plan in own]), strict=True):
        first, answer = plan.problems[0], words_of(plan.answer)
        wording, ours = words_of(core_of(first.question)), np.array([said == plan.answer for said, _ in known])
        for text, similarities in zip(found.wordings, encode(encoder, found.wordings) @ keys.T, strict=True):
            near = similarities[ours].max() > max(_RELATED, similarities[~ours].max(initial=0))
            usable = near and not (objection(words_of(core_of(text)), wording, answer) or is_follow_up(text))
            lesson = Lesson(first.asking(text), plan.answer)
            if usable and same_question(text) not in taken and fits(shop, lesson):
                plan.wordings.append(Wording(lesson.problem, suggested=True))
                taken.add(same_question(text))
        wordings = [words_of(core_of(each.problem.question)) for each in plan.wordings]
        for text in found.near_misses:
            words = words_of(core_of(text))
            differs = all(words.lacking_in(each) or objection(words, each, answer) for each in wordings)
            plan.must_miss += [text] * (differs and text not in plan.must_miss)
        if not (len(plan.wordings) > 1 or plan.must_miss):
            _log.warning("warning: the teacher wrote nothing usable for %.200s", first.question)


def stale_fixes(changed: Sequence[PlannedFix], bank: Contents) -> list[Fix]:
    """The bank's other fixes that seem to hold an answer which these have changed.

    That is an answer of theirs until now, or that of a fix which has answered one of their wordings so far.
    """
    encoder, names = bank.manifest.encoder, {plan.id for plan in changed}
    if not (encoder and changed and bank.manifest.taught):
        return []
    fixes = {fix.id: fix for fix in fixes_in(bank.manifest, bank.entries) if fix.id not in names}
    index, stale = LocalBank(bank).fixes, dict[str, Fix]()
    for plan in changed:
        asked = [each.problem.asked for each in plan.wordings if each.row is None]
        reaching = [fixes[name] for each in asked if index and (name := index.match(each).fix) in fixes]
        for old in (
            each for each in (plan.old, *reaching) if each and same_question(each.answer) != same_question(plan.answer)
        ):
            was, now = words_of(old.answer), words_of(plan.answer)
            numbers, gone = set(was.numbers) - set(now.numbers), was.lacking_in(now, was.names)
            for fix in fixes.values():
                said = words_of(fix.answer)
                same = same_question(fix.answer) == same_question(old.answer)
                if same or numbers & set(said.numbers) or len(was.lacking_in(said, gone)) < len(gone):
                    ours, theirs = encode(encoder, [f"{each.question} {each.answer}" for each in (old, fix)])
                    asks_else = objection(words_of(core_of(fix.question)), words_of(core_of(old.question)), was)
                    about_else = asks_else and asks_else.check == "names" and not is_sentence(old.answer)
                    if (same and is_sentence(old.answer)) or (ours @ theirs >= _RELATED and not about_else):
                        stale[fix.id] = fix
    return list(stale.values())
