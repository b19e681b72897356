"""Keeping problems apart from those that a bank or a baseline has met."""

from collections.abc import Iterable

from rlc_evaluator.problems import Problem, problem_in, same_text
from rlc_proto.manifest import Evidence


def not_among(questions: Iterable[str], problems: Iterable[Problem]) -> list[Problem]:
    """Those of the problems that ask none of these questions, however they are spelt."""
    known = set(map(same_text, questions))
    return [problem for problem in problems if same_text(problem.question) not in known]


def not_in_evidence(evidence: Iterable[Evidence], problems: Iterable[Problem]) -> list[Problem]:
    """Two conversations that end on the same words are different problems, unless they have no earlier turns."""
    known = {_core(problem_in(item)) for item in evidence}
    return [problem for problem in problems if _core(problem) not in known]


def _core(problem: Problem) -> str:
    spoken = [message for message in problem.conversation or () if message.get("role") != "system"]
    return problem.key if len(spoken) > 1 else same_text(problem.question)
