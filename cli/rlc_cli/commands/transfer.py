"""`rlc transfer`: moves a bank to another model, layer or quantisation, and says whether it fits there."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from rlc_cli.bank_commands.share import note_side_effects
from rlc_cli.options import Decorator, bundle
from rlc_cli.options.model import Host, target_options
from rlc_cli.options.place import Place, described, place_options
from rlc_cli.options.source import Source, source_options
from rlc_cli.options.tags import drop_fixes_option, force_option, tags_option
from rlc_cli.publishing import Job, epochs_option, layers_option, publishing
from rlc_cli.shell import json_option, note, report

if TYPE_CHECKING:
    from rlc_builder.recipes.fitting import Targets
    from rlc_builder.transfer.choosing import Trial
    from rlc_builder.transfer.recording import Recording
    from rlc_client import BankClient
    from rlc_evaluator.problems import Problem
    from rlc_proto.manifest import Manifest

_T = TypeVar("_T")


@dataclass(frozen=True)
class _Aligning:
    """The flags that only `align` reads."""

    source_model: str | None
    source_states: Path | None
    save_states: Path | None
    save_map: Path | None

    @property
    def asked(self) -> bool:
        return any(dataclasses.astuple(self))


def _file_option(name: str, help: str) -> Decorator:
    return click.option(name, type=click.Path(path_type=Path, dir_okay=False), help=help)


@click.command()
@click.argument("address")
@target_options
@click.option(
    "--method",
    type=click.Choice(["auto", "direct", "align", "replay"]),
    default="auto",
    help="`auto` tries direct and replay, or align if there is no evidence, and keeps the best on validation problems.",
)
@source_options(required=False, help="Validation problems, and more texts to align on. Default: the bank's own.")
@layers_option
@epochs_option
@click.option(
    "--targets",
    type=click.Choice(["auto", "teacher", "own"]),
    default="auto",
    help="A replay's lessons: the bank's, or the target model's own right answers. `auto` runs a trial to choose.",
)
@bundle(
    "aligning",
    _Aligning,
    click.option("--from", "source_model", metavar="MODEL", help="The bank's own model. Default: the one it names."),
    _file_option("--save-states", "Write that model's states, for another machine. Needs no --to."),
    _file_option("--source-states", "Read them, instead of loading that model."),
    _file_option("--save-map", "Write the fitted map, for `rlc-bank share --map`."),
)
@click.option("--name", help="The bank's name there. Default: the same.")
@click.option("--dry-run", is_flag=True, help="Do all of it, but publish nothing.")
@tags_option
@drop_fixes_option
@force_option
@place_options
@json_option
def transfer(
    address: str,
    host: Host,
    method: str,
    source: Source,
    layers: list[int],
    epochs: int | None,
    targets: "Targets",
    aligning: _Aligning,
    name: str | None,
    dry_run: bool,
    tags: tuple[str, ...],
    drop_fixes: bool,
    force: bool,
    place: Place,
    as_json: bool,
) -> None:
    """Move a bank to another model, layer or quantisation, with a diagnosis. No teacher is asked.

    `direct` shares its vectors as they are, `align` maps them between the two models' states, and `replay` makes
    them anew from the bank's evidence.
    """
    _check_flags(host, method, layers, bool(epochs) or targets != "auto", aligning)
    problems = source.load(training=True).problems
    from rlc_builder.transfer import methods
    from rlc_builder.transfer.choosing import try_out
    from rlc_client.engines.models import short_name
    from rlc_client.engines.transformers.loading import model_depth
    from rlc_proto.address import resolve_layer

    source_model = short_name(aligning.source_model) if aligning.source_model else ""
    with publishing(host, place, address, name, tags, drop_fixes, source_model) as job:
        bank, layer = job.start, layers[0] if layers else None
        if not len(bank.entries):
            raise click.ClickException(f"bank {bank.manifest.address} is empty, so there is nothing to move")
        if method == "replay":
            methods.check_evidence(bank)
        if host.model:  # a wrong name or layer is told before the source model is run
            depth = model_depth(host.model, host.trust_remote_code)
            layers = [resolve_layer(each, depth) for each in layers]

        def attempt(which: str, work: Callable[[], _T]) -> _T | None:
            if method == which or (which == "align" and aligning.asked):
                return work()
            # Between real models, aligned vectors have never beaten replayed ones.
            needless = which == "align" and methods.has_evidence(bank)
            return _if_possible(which, work) if method == "auto" and not needless else None

        states = attempt("align", partial(_source_states, job, aligning, problems))
        if states and not host.model:
            data = {"file": str(aligning.save_states), "source": bank.manifest.address, "texts": len(states.texts)}
            if job.team.rank == 0:
                report(as_json, data, f"wrote the states of {bank.manifest.model} to {aligning.save_states}")
            return
        with job.workshop(foreign=True) as shop:
            moves = [attempt("direct", partial(methods.direct, shop, bank, layer))]
            if states and (aligned := attempt("align", partial(methods.align, shop, bank, states, layer))):
                _tell(job, f"Alignment: {aligned.alignment}")
                if aligning.save_map and aligned.state_map:
                    _save(job, aligning.save_map, aligned.state_map.to_bytes())
                moves.append(aligned)
            moves.append(attempt("replay", partial(methods.replay, shop, bank, layers, epochs, targets)))
            if not any(moves):
                raise click.ClickException(f"no method can move {bank.manifest.address}; the lines above say why")
            _conclude(job, try_out(shop, bank, [moved for moved in moves if moved], problems), dry_run, force, as_json)


def _check_flags(host: Host, method: str, layers: Sequence[int], fitting: bool, aligning: _Aligning) -> None:
    if not host.model and (not aligning.save_states or aligning.save_map):
        raise click.UsageError("give the target model, --to MODEL; only --save-states works without")
    if aligning.asked and method in ("direct", "replay"):
        raise click.UsageError(f"--from, --save-states, --source-states and --save-map are for align, not {method}")
    if aligning.source_states and (aligning.source_model or aligning.save_states):
        raise click.UsageError("--source-states takes the place of --from and --save-states")
    if (len(layers) > 1 and method != "replay") or (fitting and method in ("direct", "align")):
        raise click.UsageError("several --layers, --epochs and --targets are for --method replay")
    for path in (aligning.save_states, aligning.save_map):
        if path and not path.parent.is_dir():
            raise click.UsageError(f"there is no folder {path.parent}")


def _if_possible(method: str, work: Callable[[], _T]) -> _T | None:
    from rlc_proto.errors import InvalidInput

    try:
        return work()
    except InvalidInput as error:
        note(f"Not by {method}: {str(error).partition('; run `rlc transfer')[0]}")
        return None


def _source_states(job: Job, aligning: _Aligning, problems: Sequence["Problem"]) -> "Recording":
    """The source model is out of memory again when this returns."""

    from rlc_builder.transfer import methods
    from rlc_builder.transfer.recording import Recording
    from rlc_client.engines.transformers.loading import free_memory, model_depth
    from rlc_proto import tensorfile
    from rlc_proto.errors import InvalidInput

    if aligning.source_states:
        states = tensorfile.read(aligning.source_states, Recording.from_bytes)
        methods.check_recording(job.start.manifest, states)
        return states
    methods.check_texts(job.start, problems)
    # Whoever made the bank chose the name in its manifest, so that model's code is never trusted.
    trusted = job.host.trust_remote_code and bool(aligning.source_model)
    model = aligning.source_model or job.start.manifest.model
    try:
        model_depth(model, trusted)
    except InvalidInput as error:
        raise InvalidInput(f"{error}; give the bank's own model with --from, or --source-states") from None
    host = dataclasses.replace(job.host, model=model, trust_remote_code=trusted, system_prompt=None, template_args={})

    def run() -> "Recording":
        with dataclasses.replace(job, host=host).workshop() as shop:
            return methods.record_source(shop, job.start, problems)

    _tell(job, f"Running the bank's own model, {model}")
    states = run()
    free_memory()
    if aligning.save_states:
        _save(job, aligning.save_states, states.to_bytes())
    return states


def _save(job: Job, path: Path, data: bytes) -> None:
    from rlc_proto.files import replacing

    if job.team.rank == 0:
        with replacing(path) as draft:
            draft.write_bytes(data)


def _tell(job: Job, text: str) -> None:
    if job.team.rank == 0:
        note(text)


def _conclude(job: Job, trials: Sequence["Trial"], dry_run: bool, force: bool, as_json: bool) -> None:
    """Publishes the first of the trials."""
    best, source = trials[0], job.start.manifest
    notes = {"diagnosis": str(best.diagnosis), **best.notes}
    if best.paired:
        notes["choice"] = f"right of {best.total}: " + ", ".join(f"{t.moved.method} {t.correct}" for t in trials)
    if len(trials) > 1:
        _tell(job, f"Chose {best.moved.method}")
    for warning in best.diagnosis.warnings:
        _tell(job, f"warning: {warning}")
    if best.paired and not best.paired.gains:
        _tell(job, f"warning: on the validation problems there is no evidence that it helps: {best.paired}")
    job.extra |= {**_figures(best), "tried": [_figures(trial) for trial in trials]}
    bank = job.work.guarded(
        best.moved.bank.derive(name=job.name, origin={**best.moved.bank.manifest.origin, **notes}), force
    )

    def make(service: "BankClient") -> "Manifest":
        if best.moved.method == "replay":
            made = job.store(service, bank)
        else:
            target = dataclasses.replace(best.moved, bank=bank).target
            made = job.work.adopt(service, service.share(source.address, target, state_map=best.moved.state_map))
        note_side_effects(service, source, made)
        return made

    if not dry_run:
        job.finish(make, as_json)
    elif job.team.rank == 0:
        text = f"would publish in {bank.manifest.model}/{bank.manifest.layer}, by {best.moved.method}"
        report(as_json, described(bank.manifest) | job.extra | {"address": None}, text)


def _figures(trial: "Trial") -> dict[str, Any]:
    alignment, paired = trial.moved.alignment, trial.paired
    return {
        "method": trial.moved.method,
        "diagnosis": dataclasses.asdict(trial.diagnosis),
        "alignment": alignment and dataclasses.asdict(alignment),
        "validation": paired and {"correct": trial.correct, "total": trial.total, **dataclasses.asdict(paired)},
    }


COMMANDS = (transfer,)
