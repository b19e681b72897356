"""`teach`: from problems with their right answers to the next version of a bank."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from rlc_builder.recipes.registry import DEFAULT
from rlc_builder.releasing.changes import Replaced, Reteach, carry, replaced_by
from rlc_builder.teachers import Teacher
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.teaching.edits import fix_rows, noted, taught_rows
from rlc_builder.teaching.fixing import Outcome, carry_over, fix
from rlc_builder.teaching.forgetting import GIVEN, problems_digest
from rlc_builder.teaching.revising import Revision
from rlc_builder.workshop import Workshop
from rlc_client import BankClient
from rlc_client.engines.models import default_max_new_tokens, model_name
from rlc_client.method.decoder import Decoder
from rlc_client.method.probe import check_fit
from rlc_client.method.steps import choose_system_prompt
from rlc_evaluator.custom import CustomGrader
from rlc_evaluator.grading import Grader
from rlc_evaluator.journal import Journal
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import ArmRunner
from rlc_evaluator.tasks import Task
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest
from rlc_proto.questions import same_question


@dataclass(frozen=True)
class Taught:
    """If nothing was fixed, nothing is `published`: `manifest` is that of the version taught, or None for a new bank.

    `unfixed` gives each problem's cause. `patterns` counts the families that were found among the problems.
    `replaced` are the earlier fixes for the same questions, including any that were published in the meantime.
    """

    manifest: Manifest | None
    published: bool
    fixed: list[Problem]
    already_right: list[Problem]
    unfixed: dict[Problem, str]
    patterns: int = 0
    replaced: list[Replaced] = field(default_factory=list)

    @property
    def address(self) -> str | None:
        return self.manifest.address if self.manifest else None


def teach(
    model: Any,
    tokenizer: Any,
    service: BankClient,
    address: str,
    problems: Sequence[Problem],
    *,
    tags: Sequence[str] = (),
    teacher: Teacher | None = None,
    task: str | None = None,
    grader: str | None = None,
    system_prompt: str | None = None,
    max_new_tokens: int | None = None,
) -> Taught:
    """Fixes the `problems` that the version at `address` gets wrong, and publishes the next. It starts a missing bank.

    The keywords are the flags of `rlc teach`. `model` may be a Decoder.
    """
    decoder = model if isinstance(model, Decoder) else Decoder(model, tokenizer)
    revision = Revision.begin(service, address, tags, or_new=True, model=model_name(decoder.anatomy.model))
    course = TeachingJob(revision, problems, Task.parse(task) if task else None)
    budget, custom = max_new_tokens or default_max_new_tokens(decoder.anatomy.model), grader and CustomGrader(grader)
    with Grader() as usual:
        runner = ArmRunner(budget, usual, Journal(), course.task, custom or None)
        made = course.run(decoder, runner, teacher or ReferenceTeacher(), system_prompt)
        return course.publish(service, *made)


class TeachingJob:
    """One call's stages: early refusals, the model's work, and publishing, which alone needs a service."""

    def __init__(self, revision: Revision, problems: Sequence[Problem], task: Task | None = None) -> None:
        self._revision, self._problems = revision, _distinct(problems)
        self._reteach: Reteach | None = None
        start = revision.start.manifest if revision.start else None
        if start and start.entries and not start.skills:
            raise InvalidInput(
                f"{start.address} has no skills, and its keys can't tell one question from another; "
                f"`rlc tune --recipe best --bank {start.address}` refits it with some, or teach a new bank"
            )
        self.task = task or (Task.stored(start).covering(self._problems) if start else Task.of(self._problems))

    def run(
        self, decoder: Decoder, runner: ArmRunner, teacher: Teacher, system_prompt: str | None = None
    ) -> tuple[Contents, Outcome]:
        """The version to start from, and what is to be added to it."""
        address, start = self._revision.address, self._revision.start
        if start:
            check_fit(decoder, start.manifest)
            if system_prompt not in (None, own := choose_system_prompt(None, start.manifest)):
                raise InvalidInput(f"{start.manifest.address} has its own system prompt; only a new bank takes one")
            shop = Workshop(decoder.under(start.manifest), runner, own, encoder=start.manifest.encoder)
            if decoder.codec.template_args and shop.decoder.codec.stored_args != start.manifest.template_args:
                raise InvalidInput(f"{start.manifest.address} keeps its own template arguments")
        else:
            # A few problems don't show all of a task's labels, so the prompt lists none.
            prompt = self.task.prompt(()) if system_prompt is None else system_prompt
            shop, depth = Workshop(decoder, runner, choose_system_prompt(prompt, None)), decoder.anatomy.num_layers
            shop = DEFAULT.keyed(shop, [problem.question for problem in self._problems])
            start = DEFAULT.empty(shop, DEFAULT.layers(depth, [] if address.layer is None else [address.layer])[0])
            start = start.derive(model=address.model or start.manifest.model)
        if not len(start.entries):
            start = dataclasses.replace(start, manifest=start.manifest.replace(centre=b""))
        self._reteach = partial(carry_over, Workshop(decoder, runner))
        return start, fix(shop, start, self._problems, teacher)

    def publish(self, service: BankClient, start: Contents, outcome: Outcome) -> Taught:
        """The runner must still be open: if the bank was refitted in the meantime, the fixes are made anew."""
        lists, new = (outcome.fixed, outcome.already_right, outcome.unfixed), outcome.taught
        if new is None:
            return Taught(start.manifest if self._revision.start else None, False, *lists)
        notes = {"taught": str(len(outcome.fixed)), GIVEN: problems_digest(each.question for each in self._problems)}
        replaced: list[Replaced] = []

        def change(bank: Contents) -> Contents:
            replaced[:] = replaced_by(new, bank)
            return noted(carry(bank, new, taught_rows(new), self._reteach), notes, ["forgotten"])

        manifest = self._revision.publish(service, start, change, self._reteach)
        return Taught(manifest, True, *lists, int((~fix_rows(new)).sum()), replaced)


def _distinct(problems: Sequence[Problem]) -> list[Problem]:
    """Of a question's copies, the one with a solution."""
    found: dict[str, Problem] = {}
    for problem in problems:
        if not (problem.question.strip() and problem.answer.strip()):
            raise InvalidInput(f"a problem needs a question and an answer: {problem.question[:80]!r}")
        first = found.setdefault(text := same_question(problem.transcript), problem)
        if same_question(first.answer) != same_question(problem.answer):
            answers = f"{first.answer[:40]!r} and {problem.answer[:40]!r}"
            raise InvalidInput(f"one question is given two answers, {answers}: {problem.question[:200]}")
        found[text] = first if first.solution else problem
    if not found:
        raise InvalidInput("there are no problems to teach")
    return list(found.values())


Course = TeachingJob
"""Its released name."""
