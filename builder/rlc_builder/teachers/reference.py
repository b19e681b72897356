"""The teacher that needs no network: it guides from the data set's own worked solution."""

import re
from collections.abc import Sequence

from rlc_builder.teachers import Consultation, Guidance
from rlc_evaluator.answers.spans import last_box
from rlc_evaluator.answers.values import NUMBER
from rlc_evaluator.problems import Problem, worked_text
from rlc_proto.errors import InvalidInput

_RESULT = re.compile(rf"=\s*\\?\$?\s*({NUMBER})")


class ReferenceTeacher:
    name = "reference"

    def check(self, problems: Sequence[Problem]) -> None:
        if not any(problem.solution for problem in problems):
            raise InvalidInput(
                "the reference teacher needs worked solutions, and these problems have none; "
                "add a `solution` field, or name an API model with --teacher"
            )

    def tally(self) -> dict[str, float | None]:
        return {}

    def solve(self, problems: Sequence[Problem]) -> list[str | None]:
        return [worked_text(problem) if problem.solution else None for problem in problems]

    def advise(self, consultations: Sequence[Consultation]) -> list[Guidance | None]:
        return [_advise(each) if each.problem.solution else None for each in consultations]


def _advise(consultation: Consultation) -> Guidance:
    """Points at the first step of the solution that the accepted prefix has not got to."""
    problem, prefix = consultation.problem, consultation.prefix
    steps = worked_text(problem).split("\n\n")
    reached = [number for number, step in enumerate(steps) if _reaches(prefix, step)]
    if any(_RESULT.search(step) for step in steps):
        position = reached[-1] + 1 if reached else 0
    else:  # prose or algebra: all there is to go by is the count of steps
        position = prefix.count("\n\n")
    step = steps[min(position, len(steps) - 1)]
    if step.startswith("The answer is"):
        return Guidance("The working is complete.", "State the last result as the answer.", "Any further calculation.")
    diagnosis = (
        "The step is sound." if _reaches(consultation.candidate, step) else "The step misses what is needed next."
    )
    return Guidance(
        diagnosis, f"Work out: {_withholding(step, problem.answer)}", "Numbers that the problem does not give."
    )


def _reaches(text: str, step: str) -> bool:
    """Whether `text` arrives at the result of `step`."""
    results = [value.replace(",", "") for value in _RESULT.findall(step)]
    return bool(results) and results[-1] in (value.replace(",", "") for value in _RESULT.findall(text))


def _withholding(step: str, answer: str) -> str:
    """The step without the final answer: told that, a model learns to blurt out a guess."""
    if (boxed := last_box(step)) is not None:
        step = step.replace(f"{{{boxed}}}", "{?}")
    return _RESULT.sub(lambda found: "= ?" if found[1].replace(",", "") == answer.replace(",", "") else found[0], step)
