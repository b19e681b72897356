"""Taking a version apart into what was fitted and what was taught, and putting it together. It needs no model.

A *fix* has a taught entry for each wording of one question. A *pattern* is one entry for a family of problems.
"""

import dataclasses
import json
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from rlc_proto.contents import Contents, Entries
from rlc_proto.errors import InvalidInput
from rlc_proto.fixes import fix_id
from rlc_proto.inventory import Inventory
from rlc_proto.limits import MAX_SKILLS
from rlc_proto.manifest import Evidence
from rlc_proto.merging import rescaled_terms, united_task
from rlc_proto.questions import questions_of as questions_of
from rlc_proto.questions import same_question
from rlc_proto.skills import metric_name, skill_files, terms_name


def pattern_evidence(questions: Sequence[str]) -> Evidence:
    return Evidence(guidance=json.dumps(list(questions), ensure_ascii=False))


def taught_rows(bank: Contents) -> NDArray[np.bool_]:
    taught: NDArray[np.bool_] = bank.entries.guards["reach"] > 0
    return taught


def fix_rows(bank: Contents) -> NDArray[np.bool_]:
    """The other taught entries are patterns."""
    fixes: NDArray[np.bool_] = bank.entries.guards["numbers"] > 0
    return fixes


def checked_rows(bank: Contents) -> NDArray[np.bool_]:
    checked: NDArray[np.bool_] = np.array([skill.checked for skill in bank.manifest.skills] or [False])[
        bank.entries.skills
    ]
    return checked


def fix_ids(bank: Contents) -> list[str]:
    """For each entry, the id of its fix. Empty for one that is no fix's."""
    rows = zip(bank.entries.evidence, bank.entries.guards["numbers"].tolist(), strict=True)
    return [fix_id(item, digest) if digest else "" for item, digest in rows]


def rows_of(bank: Contents, questions: Iterable[str]) -> NDArray[np.bool_]:
    """Which entries came from any of these questions."""
    wanted = set(map(same_question, questions))
    return np.array([not wanted.isdisjoint(map(same_question, questions_of(e))) for e in bank.entries.evidence], bool)


def fitted_part(bank: Contents) -> Contents:
    return select(bank, ~taught_rows(bank)) if bank.manifest.taught else bank


def taught_part(bank: Contents) -> Contents:
    return select(bank, taught_rows(bank))


def select(bank: Contents, rows: NDArray[np.bool_]) -> Contents:
    """A child with these entries. A skill that loses its last one goes too, with its files."""
    entries, skills = bank.entries.take(np.flatnonzero(rows)), bank.manifest.skills
    emptied = set(bank.entries.skills.tolist()) - set(entries.skills.tolist())
    kept = [number for number in range(len(skills)) if number not in emptied]
    files = {name: data for name, data in bank.attachments.items() if name not in skill_files(bank.manifest)}
    for new, old in enumerate(kept):
        files |= {name(new): bank.attachments[name(old)] for name in (metric_name, terms_name)}
    renumbered = dataclasses.replace(entries, skills=np.searchsorted(kept, entries.skills).astype(np.uint32))
    return bank.derive(renumbered, files, skills=[skills[number] for number in kept])


def graft(bank: Contents, taught: Contents) -> Contents:
    """A child with `taught`'s entries after its own. A new fix replaces any with its id, and takes its wordings."""
    fixed = {each for each in Inventory(taught).subjects if isinstance(each, str)}
    names, old = set(fix_ids(taught)), zip(Inventory(bank).subjects, fix_ids(bank), strict=True)
    bank = select(bank, np.array([not name or not (each in fixed or name in names) for each, name in old], bool))
    skills, files, numbers = list(bank.manifest.skills), dict(bank.attachments), []
    for own_number, skill in enumerate(taught.manifest.skills):
        terms = rescaled_terms(taught.attachments[terms_name(own_number)], taught.manifest, bank.manifest.settings)
        own = skill, taught.attachments[metric_name(own_number)], terms
        known = [(each, files[metric_name(n)], files[terms_name(n)]) for n, each in enumerate(skills)]
        numbers.append(known.index(own) if own in known else len(skills))
        if own not in known:
            files |= {metric_name(len(skills)): own[1], terms_name(len(skills)): terms}
            skills.append(skill)
    if len(skills) > MAX_SKILLS:
        raise InvalidInput(f"that would make {len(skills)} skills, and a version may have {MAX_SKILLS}; refit it first")
    added = dataclasses.replace(taught.entries, skills=np.array(numbers, np.uint32)[taught.entries.skills])
    entries = Entries.join([bank.entries, added], bank.manifest.width)
    return bank.derive(entries, files, skills=skills, task=united_task([bank.manifest, taught.manifest]))


def noted(bank: Contents, notes: dict[str, str], dropped: Collection[str] = ()) -> Contents:
    origin = {name: text for name, text in bank.manifest.origin.items() if name not in dropped}
    return bank.derive(origin=origin | notes)
