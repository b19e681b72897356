"""`forget`: a version without some problems. It needs no model, and no torch."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rlc_builder.teaching.edits import fix_rows, noted, questions_of, rows_of, select, taught_rows
from rlc_builder.teaching.revising import Revision
from rlc_client import BankClient
from rlc_evaluator.journal import digest
from rlc_evaluator.problems import same_text
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest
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

    It undoes teaching first: a taught question that is in the original fit too leaves that in a second call.
    """
    if isinstance(questions, str):
        raise InvalidInput("questions must be a list; for one question, pass [question]")
    revision, steps = Revision.begin(service, address, tags), []
    assert revision.start
    undoing = revision.start.manifest.origin.get(GIVEN) == problems_digest(questions)

    def change(bank: Contents) -> Contents:
        taught = _among(questions, bank, taught=True)
        fitted = [] if undoing else [each for each in _among(questions, bank, taught=False) if each not in taught]
        gone = (rows_of(bank, taught) & taught_rows(bank)) | rows_of(bank, fitted)
        if not gone.any():
            lacking = "" if any(item.problem for item in bank.entries.evidence) else ", which has no evidence"
            raise InvalidInput(f"none of these problems is in {bank.manifest.address}{lacking}")
        child = noted(select(bank, ~gone), {"forgotten": str(len(taught) + len(fitted))}, ("taught", GIVEN))
        patterns = int((gone & taught_rows(bank) & ~fix_rows(bank)).sum())
        steps.append((taught, fitted, _among(questions, child, taught=False), patterns))
        return child

    manifest = revision.publish(service, revision.start, change)
    taught, fitted, still_fitted, patterns = steps[-1]
    known = {*taught, *fitted, *still_fitted}
    return Forgotten(manifest, taught, fitted, still_fitted, [q for q in questions if q not in known], patterns)


def _among(questions: Sequence[str], bank: Contents, taught: bool) -> list[str]:
    """Those that have an entry which was taught, or one which was not."""
    items = (item for item, its in zip(bank.entries.evidence, taught_rows(bank), strict=True) if its == taught)
    known = {same_question(question) for item in items for question in questions_of(item)}
    return [question for question in dict.fromkeys(questions) if same_question(question) in known]
