"""Finds families among taught problems: several that are worked alike, and are nearer each other than to any other."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rlc_builder.lessons import Lesson, lessons_in
from rlc_builder.teaching.edits import fix_rows, questions_of, rows_of
from rlc_builder.teaching.reach import LEAST_REACH, Surroundings
from rlc_builder.teaching.scopes import with_scopes
from rlc_evaluator.tasks import REASONED, Task
from rlc_proto.contents import Contents
from rlc_proto.fixes import record_of

if TYPE_CHECKING:
    from rlc_builder.teaching.entries import Drafts

LEAST_MEMBERS = 4
MOST_MEMBERS = 16
_STRAYS = 0.002
"""The share of known problems that may lie within a family."""


class Family(NamedTuple):
    """`members` are places among the lessons that it was found in."""

    members: list[int]
    reach: float


def form_of(lesson: Lesson, task: Task) -> str:
    """What the lessons of a family have in common: their operators and lines, their JSON keys, or their whole text."""
    kind = task.kind_of(lesson.problem.answer)
    if kind in REASONED:
        return "".join(re.findall(r"[+*/^=\n]|\\[a-z]+|(?<=\s)-", lesson.text))
    with suppress(ValueError, RecursionError):
        if kind == "json" and isinstance(value := json.loads(lesson.text), dict):
            return json.dumps(sorted(value))
    return lesson.text


def free_lessons(bank: Contents, lessons: Sequence[Lesson]) -> dict[int, Lesson]:
    """By their entries, the earlier fixes that may join a family: those in no pattern yet, and with no exceptions.

    A fix counts once, however many wordings it has, and not at all if it is among the new `lessons`.
    """
    evidence = bank.entries.evidence
    taken = [question for item in evidence if not item.problem for question in questions_of(item)]
    used = rows_of(bank, [*taken, *(each.problem.question for each in lessons)])
    seen, found = {record_of(evidence[row]).id for row in np.flatnonzero(used).tolist()}, dict[int, Lesson]()
    for row in np.flatnonzero(fix_rows(bank) & ~used).tolist():
        record = record_of(evidence[row])
        if not (record.must_miss or record.scope or (record.id and record.id in seen)):
            found.update(zip([row], lessons_in([evidence[row]]), strict=False))
        seen.add(record.id)
    return found


def families_among(drafts: "Drafts", bank: Contents, earlier: dict[int, Lesson], task: Task, new: int) -> list[Family]:
    """Those that hold one of the first `new` lessons of the `drafts`. Their `earlier` members are added to those."""
    count = len(drafts.lessons)
    lessons = [*drafts.lessons, *with_scopes([*earlier.values()], bank.manifest.system_prompt)]
    keys = torch.cat([drafts.keys, torch.from_numpy(bank.entries.keys[list(earlier)])])
    families = find_families(drafts.around, lessons, keys, task, new)
    joined = sorted(n for family in families for n in family.members if n >= count)
    drafts.add([lessons[n] for n in joined])
    return [Family([n if n < count else count + joined.index(n) for n in own], reach) for own, reach in families]


def find_families(around: Surroundings, lessons: Sequence[Lesson], keys: Tensor, task: Task, new: int) -> list[Family]:
    """Those that hold one of the first `new` lessons. `keys` is [lessons, width]."""
    forms, families = [form_of(lesson, task) for lesson in lessons], []
    for form in dict.fromkeys(forms[:new]):
        left = [at for at, own in enumerate(forms) if own == form and not lessons[at].scope]
        while family := _tightest(around, lessons, keys, left):
            left = [at for at in left if at not in family.members]
            families += [family] * (min(family.members) < new)
    return families


def family_of(around: Surroundings, lessons: Sequence[Lesson], keys: Tensor, members: list[int]) -> Family:
    """Its reach lies midway between its members and the nearest of all others."""
    within, beyond = _closeness(around, keys, members), _nearest_others(around, lessons, keys, members)
    return Family(members, min(1.0, max(LEAST_REACH, (float(within.mean()) + beyond) / 2)))


def _tightest(around: Surroundings, lessons: Sequence[Lesson], keys: Tensor, left: Sequence[int]) -> Family | None:
    """Drops the farthest until the rest are a family: about as alike as rewordings are, and clear of all others."""
    members = list(left)
    while len(members) >= LEAST_MEMBERS:
        within = _closeness(around, keys, members)
        alike = len(members) <= MOST_MEMBERS and within.mean() >= around.of_a_rewording(0)
        if alike and within.min() > _nearest_others(around, lessons, keys, members):
            return family_of(around, lessons, keys, members)
        del members[int(within.argmin())]
    return None


def _closeness(around: Surroundings, keys: Tensor, members: list[int]) -> Tensor:
    """Each member's cosine with the centre of the others, as a new one would have it."""
    own = keys[members]
    return (around.directions(own) * around.directions((own.sum(dim=0) - own) / (len(own) - 1))).sum(dim=1)


def _nearest_others(around: Surroundings, lessons: Sequence[Lesson], keys: Tensor, members: list[int]) -> float:
    outside = [at for at in range(len(lessons)) if at not in members]
    others = around.others([lesson.problem.question for lesson in lessons]), around.directions(keys[outside])
    centre = around.directions(keys[members].mean(dim=0, keepdim=True))[0]
    return float((torch.cat(others) @ centre).quantile(1 - _STRAYS, interpolation="higher"))
