"""Teachers: who is asked, offline, what the small model should have written."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from rlc_evaluator.problems import Problem


@dataclass(frozen=True)
class Guidance:
    """`tokens` is what the teacher wrote to give it."""

    diagnosis: str
    next_step: str
    avoid: str
    tokens: int = 0

    def __str__(self) -> str:
        parts = (("Diagnosis", self.diagnosis), ("Next step", self.next_step), ("Avoid", self.avoid))
        return "\n".join(f"{label}: {text}" for label, text in parts if text)


@dataclass(frozen=True)
class Consultation:
    """A step in doubt: the steps accepted before it, and what the teacher has said about it so far."""

    problem: Problem
    prefix: str
    candidate: str
    earlier: tuple[Guidance, ...] = ()


@dataclass(frozen=True)
class Variations:
    """Other ways to ask a question, and questions that look like it but ask something else."""

    wordings: Sequence[str] = ()
    near_misses: Sequence[str] = ()


@runtime_checkable
class Reworder(Protocol):
    """A teacher that can also write variations for a fix."""

    def reword(self, problems: Sequence[Problem]) -> list[Variations]: ...


class Teacher(Protocol):
    """Both calls answer in order, with None where the teacher had nothing usable to say."""

    name: str

    def check(self, problems: Sequence[Problem]) -> None:
        """Raises now, before any slow work, if this teacher can't teach these problems."""

    def advise(self, consultations: Sequence[Consultation]) -> list[Guidance | None]: ...

    def solve(self, problems: Sequence[Problem]) -> list[str | None]:
        """Worked solutions, with a blank line between steps. Nobody has checked them yet."""

    def tally(self) -> dict[str, float | None]:
        """What it has spent; empty if it is free."""
