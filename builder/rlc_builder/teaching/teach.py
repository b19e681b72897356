"""`teach`: from questions with their right answers to the next version of a bank."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from rlc_builder.recipes.registry import DEFAULT
from rlc_builder.releasing.changes import Replaced, Reteach, carry, replaced_by
from rlc_builder.teachers import Teacher
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.teaching.checked import OnProgress
from rlc_builder.teaching.edits import fix_rows, graft, noted, taught_rows
from rlc_builder.teaching.fixing import Outcome, carry_over, fix
from rlc_builder.teaching.forgetting import GIVEN, problems_digest
from rlc_builder.teaching.requests import FixEdit, Planner
from rlc_builder.teaching.revising import Revision
from rlc_builder.workshop import Workshop
from rlc_client import BankClient, LocalBank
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
from rlc_proto.contents import Contents, Entries
from rlc_proto.errors import Conflict, InvalidInput
from rlc_proto.fixes import Fix, fixes_in
from rlc_proto.manifest import Manifest


@dataclass(frozen=True)
class Taught:
    """If nothing was fixed, nothing is `published`: `manifest` is that of the version taught, or None for a new bank.

    `unfixed` gives each problem's cause. `patterns` counts the families that were found among the problems.
    `replaced` are the earlier answers to the same questions, including any that were published in the meantime.
    `fixes` are those that were made or edited, and `answers` has the text that was generated for their wordings.
    `stale` are other fixes that seem to hold an answer which has been changed.
    """

    manifest: Manifest | None
    published: bool
    fixed: list[Problem]
    already_right: list[Problem]
    unfixed: dict[Problem, str]
    patterns: int = 0
    replaced: list[Replaced] = field(default_factory=list)
    fixes: list[Fix] = field(default_factory=list)
    answers: dict[str, str] = field(default_factory=dict)
    stale: list[Fix] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def address(self) -> str | None:
        return self.manifest.address if self.manifest else None


@dataclass(frozen=True)
class Draft(Taught):
    """What `teach` would publish. It holds on to the model, in case the bank changes before it is published."""

    _made: tuple["TeachingJob", Contents, Outcome, Grader] = field(kw_only=True, repr=False)

    @cached_property
    def bank(self) -> LocalBank:
        """The version as it would be, for a Corrector or a preview."""
        _, start, outcome, _ = self._made
        return LocalBank(graft(start, outcome.taught) if outcome.taught else start)

    def publish(self, service: BankClient) -> Taught:
        job, start, outcome, grader = self._made
        with grader:
            return job.publish(service, start, outcome)


def teach(
    model: Any, tokenizer: Any, service: BankClient, address: str, problems: Sequence[Problem | FixEdit], **options: Any
) -> Taught:
    """Makes or edits fixes in the version at `address`, and publishes the next. It starts a missing bank.

    The keywords are those of `prepare`.
    """
    return prepare(model, tokenizer, service, address, problems, **options).publish(service)


def prepare(
    model: Any,
    tokenizer: Any,
    service: BankClient,
    address: str,
    problems: Sequence[Problem | FixEdit],
    *,
    tags: Sequence[str] = (),
    teacher: Teacher | None = None,
    task: str | None = None,
    grader: str | None = None,
    system_prompt: str | None = None,
    max_new_tokens: int | None = None,
    encoder: str | None = None,
    upgrade: bool = False,
    by: str = "",
    on_progress: OnProgress | None = None,
) -> Draft:
    """Does all the work of `teach`, and publishes nothing.

    The keywords are the flags of `rlc teach`. `model` may be a Decoder. `on_progress` gets (stage, done, total).
    """
    decoder = model if isinstance(model, Decoder) else Decoder(model, tokenizer)
    revision = Revision.begin(service, address, tags, or_new=True, model=model_name(decoder.anatomy.model))
    job = TeachingJob(revision, problems, Task.parse(task) if task else None, by, upgrade)
    budget, custom = max_new_tokens or default_max_new_tokens(decoder.anatomy.model), grader and CustomGrader(grader)
    with Grader() as usual:
        runner = ArmRunner(budget, usual, Journal(), job.task, custom or None)
        start, outcome = job.run(decoder, runner, teacher or ReferenceTeacher(), system_prompt, encoder, on_progress)
    told = job.unpublished(start, outcome)
    return Draft(**vars(told), _made=(job, start, outcome, usual))


class TeachingJob:
    """One call's stages: early refusals, the model's work, and publishing, which alone needs a service.

    `by` is noted as the author of its edits. With `upgrade`, fixes from before format 4 become checked ones.
    """

    def __init__(
        self,
        revision: Revision,
        problems: Sequence[Problem | FixEdit],
        task: Task | None = None,
        by: str = "",
        upgrade: bool = False,
    ) -> None:
        self._revision, self._edits, self._by, self._upgrade = revision, [*map(FixEdit.of, problems)], by, upgrade
        self._reteach: Reteach | None = None
        self._fix: Callable[[Contents], Outcome] | None = None
        start = revision.start.manifest if revision.start else None
        if start and (not start.encoder if upgrade else start.entries and not start.skills):
            lacks = (
                "encoder, which a checked fix needs"
                if start.skills
                else "skills, and its keys can't tell questions apart"
            )
            raise InvalidInput(
                f"{start.address} has no {lacks}; "
                f"`rlc tune --recipe best --bank {start.address}` upgrades it, or teach a new bank"
            )
        if not (self._edits or (upgrade and start)):
            raise InvalidInput("there are no problems to teach")
        planner = self._planner(revision.start)
        self._problems = [plan.problems[0] for plan in planner.apply(self._edits)]
        if planner.refused and not self._problems:
            edit, cause = planner.refused[0]
            raise InvalidInput(f"{cause}: {edit.problem.question[:200]}")
        self.task = task or (Task.stored(start).covering(self._problems) if start else Task.of(self._problems))

    def run(
        self,
        decoder: Decoder,
        runner: ArmRunner,
        teacher: Teacher,
        system_prompt: str | None = None,
        encoder: str | None = None,
        on_progress: OnProgress | None = None,
    ) -> tuple[Contents, Outcome]:
        """The version to start from, and what is to be added to it."""
        address, start = self._revision.address, self._revision.start
        if start:
            if system_prompt not in (None, choose_system_prompt(None, start.manifest)):
                raise InvalidInput(f"{start.manifest.address} has its own system prompt; only a new bank takes one")
            if encoder and encoder != (start.manifest.encoder and start.manifest.encoder.name):
                raise InvalidInput(f"{start.manifest.address} has its own keys; only a new bank takes an encoder")
            args = decoder.under(start.manifest).codec.stored_args
            if decoder.codec.template_args and args != start.manifest.template_args:
                raise InvalidInput(f"{start.manifest.address} keeps its own template arguments")
        else:
            # A few problems don't show all of a task's labels, so the prompt lists none.
            prompt = self.task.prompt(()) if system_prompt is None else system_prompt
            shop, depth = Workshop(decoder, runner, choose_system_prompt(prompt, None)), decoder.anatomy.num_layers
            shop = DEFAULT.keyed(shop, [problem.question for problem in self._problems], encoder)
            start = DEFAULT.empty(shop, DEFAULT.layers(depth, [] if address.layer is None else [address.layer])[0])
            start = start.derive(model=address.model or start.manifest.model)
        if not len(start.entries):
            start = dataclasses.replace(start, manifest=start.manifest.replace(centre=b""))

        def fix_in(bank: Contents) -> Outcome:
            check_fit(decoder, manifest := bank.manifest)
            shop = Workshop(
                decoder.under(manifest), runner, choose_system_prompt(None, manifest), encoder=manifest.encoder
            )
            return fix(shop, bank, self._edits, teacher, self._by, on_progress, self._upgrade)

        self._reteach, self._fix = partial(carry_over, Workshop(decoder, runner)), fix_in
        return start, fix_in(start)

    def unpublished(self, start: Contents, outcome: Outcome) -> Taught:
        new, manifest = outcome.taught, start.manifest if self._revision.start else None
        made = (
            (int((~fix_rows(new)).sum()), replaced_by(new, start), fixes_in(new.manifest, new.entries))
            if new
            else (0, [], [])
        )
        lists = outcome.fixed, outcome.already_right, outcome.unfixed
        return Taught(manifest, False, *lists, *made, outcome.answers, outcome.stale, outcome.warnings)

    def publish(self, service: BankClient, start: Contents, outcome: Outcome) -> Taught:
        """The runner must still be open, since the work may have to be done again.

        That is so if the bank was refitted in the meantime, or if somebody edited one of the same fixes. These edits
        are then made to the fix as they left it.
        """
        if outcome.taught is None:
            return self.unpublished(start, outcome)
        told, touched = list[Taught](), self._touched(start)

        def change(bank: Contents) -> Contents:
            own = outcome
            if bank is not start and self._fix and self._touched(bank) != touched:
                own = self._fix(bank)
                if lost := [each for each in outcome.fixed if each in own.unfixed]:
                    raise Conflict(f"a fix was changed in the meantime, and now {own.unfixed[lost[0]]}")
            told.append(self.unpublished(bank, own))
            child = carry(bank, own.taught, taught_rows(own.taught), self._reteach) if own.taught else bank
            given = problems_digest(each.question for each in self._problems)
            child = noted(child, {"taught": str(len(own.fixed)), GIVEN: given}, ["forgotten"])
            names = {each.id for each in told[-1].fixes}
            told[-1].fixes[:] = [each for each in fixes_in(child.manifest, child.entries) if each.id in names]
            return child

        manifest = self._revision.publish(service, start, change, self._reteach)
        return dataclasses.replace(told[-1], manifest=manifest, published=True)

    def _touched(self, bank: Contents) -> list[Fix]:
        """The fixes of `bank` that these edits change."""
        planner = self._planner(bank)
        old = [plan.old for plan in planner.apply(self._edits) if plan.old]
        old += [each for each in planner.fixes.values() if self._upgrade and not each.checked]
        return [dataclasses.replace(each, entries=()) for each in old]

    @staticmethod
    def _planner(bank: Contents | None) -> Planner:
        if bank:
            return Planner(bank.manifest, bank.entries)
        return Planner(Manifest.of(model="new", num_layers=1, layer=0, width=1), Entries.join([], 1))


Course = TeachingJob
"""Its released name."""
