"""`rlc eval`."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.options import Decorator, baselines
from rlc_cli.options.grading import Grading, grading_options, judge_option, judging
from rlc_cli.options.model import Host, engine_host_options
from rlc_cli.options.overrides import Overrides, override_options
from rlc_cli.options.place import Place, place_options
from rlc_cli.options.reply_format import schema_option, tool_choice_option
from rlc_cli.options.source import Source, source_options
from rlc_cli.options.teacher import Tutor, tutor_options
from rlc_cli.shell import json_option, note, report
from rlc_evaluator.arm_names import ARMS, HANDING, WrongOptions

if TYPE_CHECKING:
    from rlc_client import Corrector
    from rlc_client.method.decoder import Decoder
    from rlc_evaluator.evaluation import OtherModels
    from rlc_evaluator.problems import Problem
    from rlc_evaluator.runs import Arm, ArmRunner


def _output_option(*names: str, help: str) -> Decorator:
    return click.option(*names, type=click.Path(path_type=Path, dir_okay=False), help=help)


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
@schema_option
@tool_choice_option
@grading_options
@judge_option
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
    schema: dict[str, Any] | None,
    tool_choice: str,
    grading: Grading,
    judge: str | None,
    overrides: Overrides,
    rival: baselines.Rivals,
    tutor: Tutor,
    place: Place,
    as_json: bool,
) -> None:
    """Compare a bank with the plain model and with controls. A stopped run goes on where it was."""
    from rlc_client.method.reply_format import ReplyFormat
    from rlc_evaluator.evaluation import EvaluationOptions, run_evaluation

    def load() -> "Decoder":
        decoder = host.load()
        stack.callback(decoder.engine.close)
        return decoder

    setup = dataclasses.replace(host.setup(grading, cached=not no_cache), load=load)
    options = EvaluationOptions(arms, against, promote, max_broken, dataclasses.asdict(overrides), page, out)
    options = dataclasses.replace(options, reply_format=ReplyFormat.of(schema, tool_choice))
    try:
        options.check(setup, address)
        source = grading.reading(source)
        found, shots, calibration = source.load(), source.beside(examples), source.beside(rival.calibration)
        options = dataclasses.replace(
            options,
            examples=shots,
            calibration=calibration,
            calibration_limit=rival.calibration_limit,
            fixed=rival.fixed,
        )
        others = _other_models(host, grading, rival, tutor, judge, found.problems)
        with ExitStack() as stack:
            service = stack.enter_context(place.connect()) if address else None
            result = run_evaluation(setup, service, address, found, options, others)
    except WrongOptions as error:
        raise click.UsageError(str(error)) from None
    for warning in result.warnings:
        note(f"warning: {warning}")
    report(as_json, result.as_dict(), str(result))


def _other_models(
    host: Host,
    grading: Grading,
    rival: baselines.Rivals,
    tutor: Tutor,
    judge: str | None,
    problems: "Sequence[Problem]",
) -> "OtherModels":
    """Those that are behind an API share the cost limit equally."""
    from rlc_evaluator.evaluation import OtherModels

    def payers(arms: Sequence[str]) -> int:
        large = bool(rival.large_url) and any(name in HANDING for name in arms)
        return max(1, large + ("teacher" in arms and tutor.paid) + bool(judge))

    @contextmanager
    def taught(arms: Sequence[str], corrector: "Corrector", runner: "ArmRunner") -> Iterator["Arm"]:
        from rlc_builder.feedback import teacher_arm
        from rlc_builder.workshop import Workshop

        with tutor.hired(payers(arms)) as teacher:
            teacher.check(problems)
            yield teacher_arm(Workshop(corrector.decoder, runner, corrector.system_prompt), corrector, teacher)

    return OtherModels(
        (lambda arms: rival.large(host, tutor, payers(arms))) if rival.large_model else None,
        taught,
        lambda arms: judging(judge, grading, tutor, payers(arms)),
    )


COMMANDS = (evaluate,)
