"""`evaluate`: a bank beside the plain model, controls and other versions, and its promotion. It is `rlc eval`."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rlc_client import Bank, BankClient, Corrector
from rlc_client.method.reply_format import ReplyFormat
from rlc_client.method.routers import has_router
from rlc_evaluator.arm_names import HANDING, RIVALS, STEERING, WrongOptions, choose_arms
from rlc_evaluator.arms import Arms
from rlc_evaluator.comparison import Comparison, run_arms
from rlc_evaluator.judge import Judge
from rlc_evaluator.model_setup import ModelSetup, Problems
from rlc_evaluator.problems import Problem
from rlc_evaluator.promotion import Promotion
from rlc_evaluator.report import render_report
from rlc_evaluator.results import EvaluationResult
from rlc_evaluator.rows.writing import check_writable, write_rows
from rlc_evaluator.runs import Arm, ArmRunner, corrector_arm
from rlc_evaluator.sources import ProblemSet
from rlc_evaluator.tasks import task_for_grading
from rlc_evaluator.versions import Change
from rlc_proto.files import write_text
from rlc_proto.manifest import Settings

if TYPE_CHECKING:
    from rlc_evaluator.baselines.large import LargeModel


@dataclass(frozen=True)
class EvaluationOptions:
    """The flags of `rlc eval`. `settings` override the bank's, and `fixed` holds those of baselines."""

    arms: str | Sequence[str] | None = None
    against: str | None = None
    promote: str | None = None
    max_broken: int | None = None
    settings: Mapping[str, float | None] = field(default_factory=dict)
    report: Path | None = None
    out: Path | None = None
    examples: Sequence[Problem] = ()
    calibration: Sequence[Problem] = ()
    calibration_limit: int = 200
    fixed: Mapping[str, float] = field(default_factory=dict)
    reply_format: ReplyFormat = field(default_factory=ReplyFormat)

    def check(self, setup: ModelSetup, address: str | None) -> None:
        """Raises for what can be refused before anything is read or run."""
        if unknown := sorted(self.settings.keys() - Settings.model_fields.keys()):
            raise WrongOptions(f"there is no setting {unknown[0]!r}; there are {', '.join(Settings.model_fields)}")
        overridden = any(each is not None for each in (setup.system_prompt, *self.settings.values()))
        if self.promote and (not address or setup.template_args or overridden):
            raise WrongOptions(
                "--promote judges a --bank as hosts get it, so its settings and prompt can't be overridden"
            )
        if self.promote and self.reply_format != ReplyFormat():
            raise WrongOptions("--promote also checks taught fixes, so it takes neither --schema nor --tool-choice")
        if self.max_broken is not None and (not self.promote or self.max_broken < 0):
            raise WrongOptions("--max-broken is a condition of --promote, and is 0 or more")
        if self.against and not address:
            raise WrongOptions("--against compares two versions, so it needs a --bank")
        for path in (self.report, self.out):
            if path and not path.parent.is_dir():
                raise WrongOptions(f"there is no folder {path.parent}")
        if self.out:
            check_writable(self.out)


@dataclass(frozen=True)
class OtherModels:
    """Each is opened only if it is needed, and is told which arms run, so that they can share a cost limit."""

    large: "Callable[[Sequence[str]], AbstractContextManager[LargeModel]] | None" = None
    teacher_arm: Callable[[Sequence[str], Corrector, ArmRunner], AbstractContextManager[Arm]] | None = None
    judge: Callable[[Sequence[str]], AbstractContextManager[Judge | None]] | None = None


def evaluate(
    model: Any,
    tokenizer: Any,
    service: BankClient | None,
    address: str | None,
    problems: Problems,
    *,
    arms: str | Sequence[str] | None = None,
    against: str | None = None,
    promote: str | None = None,
    max_broken: int | None = None,
    settings: Mapping[str, float] | None = None,
    report: str | Path | None = None,
    out: str | Path | None = None,
    examples: Problems = (),
    calibration: Problems = (),
    calibration_limit: int = EvaluationOptions.calibration_limit,
    fixed: Mapping[str, float] | None = None,
    schema: Mapping[str, Any] | None = None,
    tool_choice: str = "auto",
    large_model: "LargeModel | None" = None,
    teacher_arm: Callable[[Corrector, ArmRunner], Arm] | None = None,
    judge: Judge | None = None,
    **running: Any,
) -> EvaluationResult:
    """Compares the version at `address` with the plain model, as `rlc eval` does. The keywords are its flags.

    `settings` override the bank's, as in {"threshold": 0.8}. Further keywords are those of `ModelSetup.of`.
    """
    setup = ModelSetup.of(model, tokenizer, **running)
    files = Path(report) if report else None, Path(out) if out else None
    lessons = setup.read(examples, training=True).problems, setup.read(calibration, training=True).problems
    options = EvaluationOptions(
        arms, against, promote, max_broken, settings or {}, *files, *lessons, calibration_limit, fixed or {}
    )
    options = replace(options, reply_format=ReplyFormat.of(schema, tool_choice))
    others = OtherModels(
        (lambda _: nullcontext(large_model)) if large_model else None,
        (lambda _, corrector, runner: nullcontext(teacher_arm(corrector, runner))) if teacher_arm else None,
        lambda _: nullcontext(judge),
    )
    return run_evaluation(setup, service, address, setup.read(problems), options, others)


def run_evaluation(
    setup: ModelSetup,
    service: BankClient | None,
    address: str | None,
    found: ProblemSet,
    options: EvaluationOptions,
    others: OtherModels,
) -> EvaluationResult:
    """The model is loaded only once the banks are found and the arms are known to be possible."""
    options.check(setup, address)
    if not found.problems or (address and not service):
        raise WrongOptions("a bank needs its service" if found.problems else "there are no problems to evaluate")
    bank, other = (
        service.open(each, model=setup.name) if service and each else None for each in (address, options.against)
    )
    promotion = Promotion.begin(service, bank, options.promote) if service and bank and options.promote else None
    found = found.under(setup.system_prompt)
    names, manifest = _arm_names(setup, bank, options, others), bank.manifest if bank else None
    setup = setup.told(task_for_grading(found.problems, manifest))
    assert setup.task
    given: dict[str, Any] = {"system_prompt": setup.system_prompt, **options.settings}
    overrides = given if promotion else found.overrides(manifest, **given)
    if not bank and overrides["system_prompt"] is None:
        overrides["system_prompt"] = setup.task.prompt(found.problems)

    with ExitStack() as stack:
        judge = stack.enter_context(others.judge(names)) if others.judge else None
        decoder = setup.load().with_reply_format(options.reply_format)
        corrector = Corrector.on(decoder, bank, use_router=False, strict=True, **overrides)
        runner = stack.enter_context(setup.running(decoder, judge))
        arms = _make_arms(stack, names, corrector, runner, found.problems, options, others)
        if other:  # as its hosts get it
            theirs = Corrector.on(decoder, other, strict=True, **found.overrides(other.manifest, **given))
            arms.append(corrector_arm("against", theirs))
        comparison = run_arms(runner, arms, found.problems, bank, found.name, setup.given)
        result = EvaluationResult(
            comparison, setup.task, corrector.system_prompt, corrector.settings, _change(comparison, other)
        )
        if options.out:
            write_rows(options.out, map(json.loads, comparison.lines()))
        if options.report:
            write_text(options.report, render_report(comparison, bank, corrector.settings.threshold))
        if promotion:
            review = promotion.conclude(decoder, runner, comparison, result.against, options.max_broken)
            result = replace(result, review=review)
    return result


def _arm_names(setup: ModelSetup, bank: Bank | None, options: EvaluationOptions, others: OtherModels) -> list[str]:
    routed = bool(bank and has_router(bank))
    lacking = dict.fromkeys(() if options.calibration else STEERING, "--calibration PROBLEMS")
    lacking |= dict.fromkeys(() if others.large else HANDING, "--large-model MODEL")
    lacking |= {} if others.teacher_arm else {"teacher": "the keyword teacher_arm"}
    if options.reply_format != ReplyFormat():  # these write their answers step by step, with loops of their own
        lacking |= dict.fromkeys(("teacher", *RIVALS), "free answers, without --schema and --tool-choice")
    unsuited = ["router"] * (not routed) + ["shared-only"] * (not (bank and bank.manifest.skills))
    usual = ["bank"] * bool(bank) + ["router"] * routed
    return choose_arms(options.arms, usual, lacking, unsuited, setup.engine, bool(options.promote or options.against))


def _make_arms(
    stack: ExitStack,
    names: Sequence[str],
    corrector: Corrector,
    runner: ArmRunner,
    problems: Sequence[Problem],
    options: EvaluationOptions,
    others: OtherModels,
) -> list[Arm]:
    assert runner.task
    maker = Arms(corrector, problems, options.examples, runner.task)
    made = {name: maker.make(name) for name in names if name not in ("teacher", *RIVALS)}
    if "teacher" in names and others.teacher_arm:
        made["teacher"] = stack.enter_context(others.teacher_arm(names, corrector, runner))
    if wanted := [name for name in names if name in RIVALS]:
        from rlc_evaluator.baselines.making import Baselines

        large = stack.enter_context(others.large(names)) if others.large and {*names} & {*HANDING} else None
        rivals = Baselines(
            corrector, runner, problems, options.calibration, large, options.fixed, options.calibration_limit
        )
        made |= {name: rivals.make(name) for name in wanted}
    return [made[name] for name in names]


def _change(comparison: Comparison, other: Bank | None) -> Change | None:
    if not (other and comparison.bank and comparison.headline):
        return None
    return Change(
        other.address, comparison.bank, comparison.attempts["against"], comparison.attempts[comparison.headline]
    )
