"""`rlc eval`."""

import dataclasses
import json
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rlc_cli.options import Decorator, baselines
from rlc_cli.options.grading import Grading, grading_options
from rlc_cli.options.model import Host, engine_host_options
from rlc_cli.options.overrides import Overrides, override_options
from rlc_cli.options.place import Place, place_options
from rlc_cli.options.source import Source, source_options
from rlc_cli.options.teacher import Tutor, tutor_options
from rlc_cli.shell import json_option, note, report, table

if TYPE_CHECKING:
    from rlc_client import Bank
    from rlc_evaluator.comparison import Comparison

ARMS = (
    "native",
    "bank",
    "router",
    "prefill-only",
    "decode-only",
    "mean-value",
    "shuffled-values",
    "random",
    "shared-only",
    "few-shot",
    "retrieved-examples",
    "teacher",
    *baselines.ARMS,
)


def _arm_names(
    text: str | None, bank: "Bank | None", promoting: bool, rival: baselines.Rivals, engine: str
) -> list[str]:
    """Always with `native`, which every arm is compared with, and to judge a version with the arm that hosts get."""
    from rlc_client.method.routers import has_router

    possible = {"router": bool(bank and has_router(bank)), "shared-only": bool(bank and bank.manifest.skills)}
    inside = () if engine == "transformers" else ("teacher", *baselines.ARMS)  # they record states, or need torch
    possible |= dict.fromkeys(inside, False)
    usual = ["bank"] * bool(bank) + ["router"] * possible["router"]
    asked = (
        [*usual, *(name for name in baselines.BASELINES if not rival.lacks(name))]
        if text is None
        else [name.strip().lower().replace("_", "-") for name in text.split(",")]
    )
    if asked == ["all"]:
        asked = [name for name in ARMS if possible.get(name, True) and not rival.lacks(name)]
    if unknown := [name for name in asked if name not in ARMS]:
        raise click.UsageError(f"there is no arm {unknown[0]!r}; there are {', '.join(ARMS)}, and all")
    if wanting := [name for name in asked if rival.lacks(name)]:
        raise click.UsageError(f"the {wanting[0]} arm needs {rival.lacks(wanting[0])}")
    if elsewhere := [name for name in asked if name in inside]:
        raise click.UsageError(f"the {elsewhere[0]} arm runs on the transformers engine alone")
    return list(dict.fromkeys(["native", *asked, *(usual[-1:] if promoting else [])]))


def _writable(_context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
    if path and not path.parent.is_dir():
        raise click.BadParameter(f"there is no folder {path.parent}")
    return path


def _output_option(*names: str, help: str) -> Decorator:
    return click.option(*names, type=click.Path(path_type=Path, dir_okay=False), callback=_writable, help=help)


@click.command("eval")
@engine_host_options
@source_options()
@click.option(
    "--bank", "address", metavar="ADDRESS", help="Without it, only native, few-shot and the baselines can run."
)
@click.option("--against", metavar="ADDRESS", help="Another version: what --bank fixed and broke, compared with it.")
@click.option(
    "--arms",
    help=f"`all`, or some of {', '.join(ARMS)}. Default: bank, any router, and any baseline that has its flags.",
)
@click.option("--examples", metavar="PROBLEMS", help="Problems for few-shot. Default: the bank's evidence.")
@_output_option("--report", "page", help="Write a self-contained HTML page.")
@_output_option("--out", help="Write a row for each arm and problem: .jsonl, .csv or .tsv.")
@click.option(
    "--promote",
    metavar="TAG",
    help="Record the result; move TAG here if it beats the plain model and is no step back from TAG's holder.",
)
@click.option(
    "--max-broken",
    type=click.IntRange(0),
    metavar="N",
    help="Promote only if it gets at most N problems wrong that TAG's holder gets right.",
)
@click.option("--no-cache", is_flag=True, help="Neither reuse answers nor keep them.")
@grading_options
@override_options
@baselines.rival_options
@tutor_options
@place_options
@json_option
def evaluate(
    host: Host,
    source: Source,
    address: str | None,
    against: str | None,
    arms: str | None,
    examples: str | None,
    page: Path | None,
    out: Path | None,
    promote: str | None,
    max_broken: int | None,
    no_cache: bool,
    grading: Grading,
    overrides: Overrides,
    rival: baselines.Rivals,
    tutor: Tutor,
    place: Place,
    as_json: bool,
) -> None:
    """Compare a bank with the plain model and with controls. A stopped run goes on where it was."""
    from rlc_evaluator.rows.writing import check_writable, write_rows
    from rlc_proto.files import write_text

    changes = {"system_prompt": host.system_prompt, **dataclasses.asdict(overrides)}
    if promote and (not address or host.template_args or any(value is not None for value in changes.values())):
        raise click.UsageError(
            "--promote judges a --bank as hosts get it, so its settings and prompt can't be overridden"
        )
    if max_broken is not None and not promote:
        raise click.UsageError("--max-broken is a condition of --promote")
    if against and not address:
        raise click.UsageError("--against compares two versions, so it needs a --bank")
    if out:
        check_writable(out)
    source = grading.reading(source)
    found, shots, calibration = source.load(), source.beside(examples), source.beside(rival.calibration)
    problems = found.problems
    with ExitStack() as stack:
        service = stack.enter_context(place.connect()) if address else None
        bank = service.open(address, model=host.name) if service and address else None
        other = service.open(against, model=host.name) if service and against else None

        from rlc_builder.releasing.promotion import Promotion
        from rlc_client.method.corrector import Corrector
        from rlc_evaluator.arms import Arms
        from rlc_evaluator.comparison import run_arms
        from rlc_evaluator.report import render_report
        from rlc_evaluator.runs import corrector_arm
        from rlc_evaluator.tasks import task_for_grading
        from rlc_evaluator.versions import Change

        promotion = Promotion.begin(service, bank, promote) if service and bank and promote else None
        names, given = _arm_names(arms, bank, bool(promote or against), rival, host.engine), changes
        grading = grading.told(task_for_grading(problems, bank.manifest if bank else None))
        assert grading.task
        if not promote:
            changes = found.overrides(bank.manifest if bank else None, **changes)
        if not bank and changes["system_prompt"] is None:
            changes["system_prompt"] = grading.task.prompt(problems)
        decoder = host.load()
        stack.callback(decoder.engine.close)
        corrector = Corrector.on(decoder, bank, use_router=False, strict=True, **changes)
        runner = stack.enter_context(host.running(decoder, not no_cache, grading))
        maker = Arms(corrector, problems, shots, grading.task)
        made = {name: maker.make(name) for name in names if name not in ("teacher", *baselines.ARMS)}
        handing = any(name in baselines.HANDING for name in names)
        payers = 1 + (handing and bool(rival.large_url) and "teacher" in names and tutor.paid)
        if "teacher" in names:
            from rlc_builder.feedback import teacher_arm
            from rlc_builder.workshop import Workshop

            teacher = stack.enter_context(tutor.hired(payers))
            teacher.check(problems)
            made["teacher"] = teacher_arm(
                Workshop(corrector.decoder, runner, corrector.system_prompt), corrector, teacher
            )
        if wanted := [name for name in names if name in baselines.ARMS]:
            from rlc_evaluator.baselines.making import Baselines

            large = stack.enter_context(rival.large(host, tutor, payers)) if handing else None
            rivals = Baselines(corrector, runner, problems, calibration, large, rival.fixed, rival.calibration_limit)
            made |= {name: rivals.make(name) for name in wanted}
        if other:  # as its hosts get it
            theirs = Corrector.on(decoder, other, strict=True, **found.overrides(other.manifest, **given))
            names, made["against"] = [*names, "against"], corrector_arm("against", theirs)
        comparison = run_arms(runner, [made[name] for name in names], problems, bank, found.name, host.model)

        data, text = comparison.as_dict(), _summary(comparison)
        data |= {"system_prompt": corrector.system_prompt, "settings": corrector.settings.model_dump()}
        data["task"] = str(grading.task)
        objections = [] if comparison.gains else ["its gain over the plain model is not significant"]
        if bank and other and comparison.headline:
            change = Change(
                other.address, bank.address, *map(comparison.attempts.__getitem__, ("against", comparison.headline))
            )
            data["against"], text = change.as_dict(), f"{text}\n\n{change}"
            objections += [f"it is significantly worse than {other.address}"] * change.paired.loses
        if out:
            write_rows(out, map(json.loads, comparison.lines()))
        if page:
            write_text(page, render_report(comparison, bank, corrector.settings.threshold))
        if promotion and (evaluation := comparison.evaluation()):
            promotion.service.set_evaluation(promotion.candidate.address, evaluation)
            review = promotion.review(decoder, runner, comparison.attempts[evaluation.arm], max_broken)
            if not (objections := objections + review.objections):
                promotion.move()
            data |= review.as_dict() | {"promoted": not objections, "objections": objections}
            shown = [str(review.change)] if review.change and not (other and other.address == review.change.old) else []
            outcome = f"Tag {promote} stays where it is: {'; '.join(objections)}."
            moved = f"{promote} -> {promotion.candidate.address}"
            text = "\n".join([text, *shown, *review.lines(), outcome if objections else moved])
    for warning in comparison.warnings:
        note(f"warning: {warning}")
    report(as_json, data, text)


def _summary(comparison: "Comparison") -> str:
    head = "arm", "right", "accuracy", "difference (95%)", "p", "rescued", "destroyed"
    rows: list[tuple[str, ...]] = [(*head, "tokens", "cut off", "interventions", "bank rate", "seconds")]
    leads = []
    for name in comparison.attempts:
        arm, paired = comparison.summary(name), comparison.paired(name)
        against = ["", "", "", ""]
        if paired:
            low, high = paired.interval
            points = f"{100 * paired.difference:+.1f} ({100 * low:+.1f}, {100 * high:+.1f})"
            against = [points, f"{paired.p_value:.2g}", str(paired.rescued), str(paired.destroyed)]
        costs = f"{arm['tokens']:.0f}", str(arm["cut_off"]), f"{arm['interventions']:.2f}", f"{arm['bank_rate']:.0%}"
        rows.append(
            (
                name,
                f"{arm['correct']}/{arm['total']}",
                f"{arm['accuracy']:.1%}",
                *against,
                *costs,
                f"{arm['seconds']:.0f}",
            )
        )
        if paired and (lead := comparison.paired("bank", name)):
            leads.append(f"bank against {name}: {lead}")
    details = [f"{name}: {text}" for name in comparison.attempts if (text := comparison.details(name))]
    return "\n".join([table(rows), *details, *leads, *([f"\n{comparison.verdict}"] if comparison.verdict else [])])


COMMANDS = (evaluate,)
