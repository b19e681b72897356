"""`forget`: a version without some problems. It needs no model, and no torch."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlc_builder.releasing.release import Release
from rlc_builder.teaching.edits import questions_of, select, taught_rows
from rlc_client import BankClient
from rlc_client.banks.compare import fixes_of
from rlc_client.banks.differences import Remainder
from rlc_evaluator.journal import digest
from rlc_evaluator.problems import same_text
from rlc_proto.contents import Contents
from rlc_proto.differences import Outline
from rlc_proto.errors import InvalidInput
from rlc_proto.fixes import Fix, fixes_in, fixes_named
from rlc_proto.manifest import Evidence, Manifest
from rlc_proto.questions import same_question

GIVEN = "taught_problems"
"""The note of origin with a digest of the problems that `teach` was given."""


@dataclass(frozen=True)
class Forgotten:
    """The questions that lost `taught` entries, and those that lost `fitted` ones, which others were fitted with.

    Those `still_fitted` are in the original fit as well. Those `unknown` were not in the version.
    """

    manifest: Manifest
    taught: list[str]
    fitted: list[str]
    still_fitted: list[str]
    unknown: list[str]
    patterns: int

    @property
    def address(self) -> str:
        return self.manifest.address


def problems_digest(questions: Iterable[str]) -> str:
    return digest(sorted(set(map(same_text, questions))))[:16]


def forget(service: BankClient, address: str, questions: Sequence[str], *, tags: Sequence[str] = ()) -> Forgotten:
    """Publishes the next version, without these questions' entries and evidence. A pattern goes with any member.

    A fix is named by its id or by any of its wordings, and goes with all of them.
    It undoes teaching first: a taught question that is in the original fit too leaves that in a second call.
    """
    if isinstance(questions, str):
        raise InvalidInput("questions must be a list; for one question, pass [question]")
    release = Release.begin(service, address, tags=tags)
    assert release.parent
    undoing, choices = release.parent.origin.get(GIVEN) == problems_digest(questions), list[_Choice]()

    def choose(
        bank: Manifest, rows: Mapping[int, _Row], fixes: Sequence[Fix], sample: Callable[[], Sequence[Evidence]]
    ) -> _Choice:
        choices.append(choice := _Choice(questions, rows, undoing, fixes))
        if not choice.gone:
            lacking = "" if any(item.problem for item in sample()) else ", which has no evidence"
            raise InvalidInput(f"none of these problems is in {bank.address}{lacking}")
        return choice

    def remainder(bank: Manifest, outline: Outline) -> Remainder:
        """The service finds the entries, so that nothing is downloaded."""
        taught = np.array([skill.taught for skill in bank.skills] or [False])[outline.skills]
        found, opened = service.evidence_of(bank.address, questions), service.open(bank.address)
        known = {same_question(each) for item in found.values() for each in questions_of(item)}
        fixes = fixes_of(opened) if bank.checked or not known.issuperset(map(same_question, questions)) else []
        if named := [each for name in questions for fix in fixes_named(fixes, name) for each in fix.wordings]:
            found |= service.evidence_of(bank.address, named)  # for the patterns that they are in
        rows = {number: _Row(item, taught[number]) for number, item in found.items()}
        choice = choose(bank, rows, fixes, lambda: opened.evidence(range(min(bank.entries, 64))))
        return Remainder(bank.replace(origin=choice.origin(bank)), outline, choice.gone)

    def change(bank: Contents) -> Contents:
        rows = dict(enumerate(map(_Row, bank.entries.evidence, taught_rows(bank))))
        choice = choose(bank.manifest, rows, fixes_in(bank.manifest, bank.entries), lambda: bank.entries.evidence)
        kept = ~np.isin(np.arange(len(bank.entries)), choice.gone)
        return select(bank, kept).derive(origin=choice.origin(bank.manifest))

    manifest = release.remove(service, remainder) or release.edit(service, release.download(service), change)
    made = choices[-1]
    known = {*made.taught, *made.fitted, *made.still_fitted}
    unknown = [question for question in questions if question not in known]
    return Forgotten(manifest, made.taught, made.fitted, made.still_fitted, unknown, made.patterns)


class _Row(NamedTuple):
    evidence: Evidence
    taught: bool


class _Choice:
    """The entries to remove, `gone`.

    `rows` must include all that came from these questions, or from the other wordings of their `fixes`.
    """

    def __init__(self, questions: Sequence[str], rows: Mapping[int, _Row], undoing: bool, fixes: Sequence[Fix]) -> None:
        asked = {number: set(map(same_question, questions_of(row.evidence))) for number, row in rows.items()}

        def among(numbers: Iterable[int]) -> list[str]:
            known = {key for number in numbers for key in asked[number]}
            return [question for question in dict.fromkeys(questions) if same_question(question) in known]

        fitted_rows = [number for number, row in rows.items() if not row.taught]
        named = {name: found for name in questions if (found := fixes_named(fixes, name))}
        known = {*named, *among(rows.keys() - fitted_rows)}
        self.taught = [name for name in dict.fromkeys(questions) if name in known]
        self.fitted = [] if undoing else [each for each in among(fitted_rows) if each not in self.taught]
        taught, fitted = set(map(same_question, self.taught)), set(map(same_question, self.fitted))
        self.gone = [number for number, row in rows.items() if asked[number] & (taught if row.taught else fitted)]
        wordings = {same_question(each) for found in named.values() for fix in found for each in fix.wordings}
        patterns = [number for number, row in rows.items() if row.taught and not row.evidence.problem]
        others = {number for found in named.values() for fix in found for number in fix.entries}
        self.gone = sorted({*self.gone, *others, *(number for number in patterns if asked[number] & wordings)})
        self.still_fitted = among(set(fitted_rows) - set(self.gone))
        self.patterns = sum(bool(asked[number]) for number in patterns if number in self.gone)

    def origin(self, parent: Manifest) -> dict[str, str]:
        notes = {name: text for name, text in parent.origin.items() if name not in ("taught", GIVEN)}
        return notes | {"forgotten": str(len(self.taught) + len(self.fitted))}
