"""Fixes in words, and which questions one would reach. It needs no language model, and no torch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rlc_builder.teaching.requests import FixEdit, Planner
from rlc_client import Bank, BankClient
from rlc_client.banks.compare import diff_fixes as diff_fixes
from rlc_client.banks.compare import fixes_of
from rlc_client.encoders import encode
from rlc_client.fixes.index import NEAR, FixIndex
from rlc_client.method.conversation import Question, newest_turn
from rlc_proto.contents import Entries, guards_of
from rlc_proto.errors import InvalidInput
from rlc_proto.fixes import Fix, fix_named, question_digest
from rlc_proto.manifest import Evidence, Manifest


def list_fixes(service: BankClient, address: str, search: str = "") -> list[Fix]:
    """With `search`, those that have each of its words somewhere."""
    return [fix for fix in fixes_of(service.open(address)) if fix.mentions(search)]


def find_fix(service: BankClient, address: str, name: str) -> Fix:
    """By its id or by any of its wordings. Raises BankNotFound if there is none."""
    bank = service.open(address)
    return fix_named(fixes_of(bank), name, bank.address)


@dataclass(frozen=True)
class Reach:
    """Whether the fix has `reached` the question with this `index`. If not, the `check` that failed, and why."""

    index: int
    reached: bool
    check: str
    reason: str
    similarity: float


def preview(
    bank: Bank | None,
    fix: FixEdit | str,
    questions: Sequence[Question],
    keys: ArrayLike | None = None,
    limit: int = 50,
) -> list[Reach]:
    """What a fix of `bank` would do with these questions, after this edit. Give an id for the fix as it is.

    Only the `limit` questions whose keys are nearest to its wordings are checked, and come back nearest first. `keys`
    are those that `Bank.encode` gives for their newest turns. A `bank` of None is one that has yet to be started.
    """
    edit = FixEdit(id=fix) if isinstance(fix, str) else fix
    manifest, entries = _fixes_in(bank, edit)
    assert manifest.encoder
    planner = Planner(manifest, entries)
    if not (plans := planner.apply([edit])):
        raise InvalidInput(planner.refused[0][1])
    (plan,), digests = plans, entries.guards["numbers"].tolist()
    pairs = zip(plan.problems, plan.wordings, strict=True)
    evidence = [Evidence(**each.as_evidence(), fix=str(plan.record(wording, "", ""))) for each, wording in pairs]
    own = [question_digest(each.problem.question, each.scope) for each in plan.wordings]
    own_keys, zeros = (
        encode(manifest.encoder, [item.problem for item in evidence]),
        np.zeros((len(own), manifest.width), np.float32),
    )
    added = Entries(own_keys, zeros, zeros, evidence, guards=guards_of([1] * len(own), np.array(own, np.uint64)))
    others = (each for each in planner.fixes.values() if each.checked and each.id != plan.id)
    kept = entries.take(row for each in others for row in each.entries if digests[row] not in own)
    index = FixIndex(manifest, Entries.join([kept, added], manifest.width), range(len(kept) + len(added)))

    texts = (newest_turn(question) for question in questions)
    given = encode(manifest.encoder, list(texts)) if keys is None else np.asarray(keys, np.float32)
    if len(questions) and given.shape != (len(questions), manifest.key_width):
        raise InvalidInput(f"keys must be [{len(questions)}, {manifest.key_width}], and are {list(given.shape)}")
    similarities, found = (given.reshape(-1, manifest.key_width) @ own_keys.T).max(axis=1), []
    for at in np.argsort(-similarities, kind="stable")[:limit].tolist():
        match, similarity = index.match(questions[at]), float(similarities[at])
        if match.fix == plan.id:
            found.append(Reach(at, True, "", "", similarity))
        elif away := next((each for each in match.turned_away if each.fix == plan.id), None):
            found.append(Reach(at, False, away.check, away.reason, similarity))
        elif similarity >= NEAR:
            nearer = f"fix {match.fix} answers it" if match.fix else "other fixes are nearer to it"
            found.append(Reach(at, False, "another fix", nearer, similarity))
    return found


def _fixes_in(bank: Bank | None, edit: FixEdit) -> tuple[Manifest, Entries]:
    if bank is None:
        from rlc_builder.recipes.skills.language import encoder_for

        encoder = encoder_for([edit.problem.question])
        manifest = Manifest.of(model="new", num_layers=1, layer=0, width=1, encoder=encoder)
        return manifest, Entries.join([], 1, encoder.width)
    manifest = bank.manifest
    if not manifest.encoder:
        raise InvalidInput(
            f"{bank.address} has no encoder, so its fixes' reach takes the model; `rlc tune --recipe best` upgrades it"
        )
    if bank.fixes and all(skill.checked for skill in manifest.skills if skill.taught):
        return manifest, bank.fixes.entries
    return manifest, bank.entries_of([number for number, skill in enumerate(manifest.skills) if skill.taught])[1]
