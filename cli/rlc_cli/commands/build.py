"""`rlc build`."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.options.grading import Grading, grading_options
from rlc_cli.options.model import Host, host_options
from rlc_cli.options.place import Place, place_options
from rlc_cli.options.source import Source, source_options
from rlc_cli.options.tags import drop_fixes_option, tags_option
from rlc_cli.options.teacher import Tutor, tutor_options
from rlc_cli.publishing import encoder_option, epochs_option, layers_option, publishing
from rlc_cli.shell import json_option, report, table
from rlc_proto.limits import CACHE_MB

if TYPE_CHECKING:
    from rlc_builder.needs import Needs
    from rlc_builder.recipes.interface import BuildOptions
    from rlc_evaluator.problems import Problem


@click.command()
@host_options
@source_options()
@click.option("--name", help="The bank's name. With --extend, it defaults to that bank's.")
@click.option("--extend", "address", metavar="ADDRESS", help="Add the problems to this bank, as a new version.")
@grading_options
@click.option(
    "--recipe",
    type=click.Choice(["best", "skills", "stepwise", "paper"]),
    help="Default: best, or that of the bank extended. The others are for older hosts, and for the paper's method.",
)
@click.option(
    "--targets",
    type=click.Choice(["auto", "teacher", "own", "corrected"]),
    default="auto",
    help="The lessons: the teacher's solutions, the model's own right answers, or only its wrong ones as the paper's "
    "loop corrects them. `auto` tries the model, and takes one of the first two.",
)
@layers_option
@epochs_option
@encoder_option
@click.option(
    "--uncertainty-quantile", type=click.FloatRange(0, 1), help="Steps above it are uncertain. Default: 0.75."
)
@click.option("--uncertainty-threshold", type=click.FloatRange(0), help="A fixed threshold instead, in nats.")
@click.option(
    "--guidance",
    type=click.Choice(["before", "after"]),
    help="Where a teacher's note goes: before the accepted steps (the default), or after them, as in the paper.",
)
@click.option("--dry-run", is_flag=True, help="Print what it would take, without loading weights or asking a teacher.")
@click.option(
    "--force",
    is_flag=True,
    help="Go on if memory or disk seem too small, and move the tags even if the bank did worse than the plain model.",
)
@tutor_options
@tags_option
@drop_fixes_option
@place_options
@json_option
def build(
    host: Host,
    source: Source,
    name: str | None,
    address: str | None,
    grading: Grading,
    recipe: str | None,
    tutor: Tutor,
    tags: tuple[str, ...],
    drop_fixes: bool,
    place: Place,
    as_json: bool,
    dry_run: bool,
    force: bool,
    **choices: Any,
) -> None:
    """Build a bank and publish it. A stopped build goes on where it was; under torchrun, ranks share the work."""
    if not name and not address and not dry_run:
        raise click.UsageError("give the bank a --name, or --extend one")
    found = grading.reading(source).load(training=True)
    from rlc_builder.api import run_build
    from rlc_builder.recipes.interface import BuildOptions

    how = BuildOptions(recipe, **{field: value for field, value in choices.items() if value is not None})
    if dry_run:
        _tell_needs(host, found.problems, grading, how, tutor, place, address, as_json)
        return
    with publishing(host, place, address, name, tags, drop_fixes) as job, tutor.hired(job.team.size) as teacher:
        manifest = run_build(job.work, job.setup(grading), found, teacher, how, force)
        if shares := [share for share in job.team.gather(teacher.tally()) if share]:
            job.extra["teacher"] = {
                k: v if v is None else sum(each[k] for each in shares) for k, v in shares[0].items()
            }
        job.report(manifest, as_json)


def _tell_needs(
    host: Host,
    problems: "list[Problem]",
    grading: Grading,
    recipe: "BuildOptions",
    tutor: Tutor,
    place: Place,
    address: str | None,
    as_json: bool,
) -> None:
    from rlc_builder.build import continuing, fitted_problems, task_of
    from rlc_builder.needs import Shape, estimate_needs
    from rlc_client.engines.models import default_max_new_tokens
    from rlc_client.engines.transformers.loading import load_without_weights
    from rlc_client.method.steps import Codec
    from rlc_proto.manifest import cached_size

    parent = None
    if address:
        with place.connect() as service:
            parent = service.download(service.manifest(address, model=host.name).address)
    model, tokenizer = load_without_weights(host.model, host.trust_remote_code)
    shape = Shape.configured(model, host.device, host.dtype)
    codec, task = Codec(None, tokenizer).with_args(host.template_args), grading.told(task_of(problems, parent)).task
    assert task
    recipe, ranks = continuing(parent, recipe), int(os.environ.get("WORLD_SIZE", "1"))
    budget = host.max_new_tokens or default_max_new_tokens(host.model)
    every, speed = fitted_problems(parent, problems), ranks * shape.speed()
    needs, if_own = (
        estimate_needs(shape, codec, every, task, recipe, tutor.paid, budget, ranks, host.batch_size, own_answers)
        for own_answers in (False, True)
    )
    on_cpu = shape.device.type == "cpu"  # where the weights and the working memory are main memory too

    def figures(of: "Needs") -> dict[str, float]:
        return {"memory": of.memory + on_cpu * of.working, "working": of.working, "seconds": of.operations / speed}

    usual, own = figures(needs), figures(if_own)
    asking = estimate_needs(shape, codec, problems, task, recipe, tutor.paid, budget, ranks)  # only of the new ones
    calls, read, written = asking.teacher_calls, asking.teacher_input_tokens, asking.teacher_output_tokens
    prices, seconds = (tutor.input_price, tutor.output_price), usual["seconds"]
    cost = (read * prices[0] + written * prices[1]) / 1e6 if prices[0] is not None and prices[1] is not None else None
    price = "give --input-price and --output-price for the cost" if cost is None else f"cost {cost:.2f}"
    cached = cached_size(needs.entries, shape.width) >> 20
    rows = [
        ("Weights", f"{_size(shape.weight_bytes)} on {shape.device}, for each rank"),
        ("Working", f"{_size(needs.working)} more there, for caches and the fit; a lower --batch-size may take less"),
        ("Memory", f"{_size(needs.memory)} of main memory besides, for each rank"),
        (
            "Disk",
            f"{_size(needs.disk)} under RLC_CACHE until it is published; with more time, {_size(needs.least_disk)}",
        ),
        (
            "Bank",
            f"{needs.entries:,} entries, {_size(needs.bank)}"
            + f"; serve it with --cache-mb {cached + 1}" * (cached >= CACHE_MB),
        ),
        ("Teacher", f"{calls:,} calls, {read:,} tokens in and {written:,} out; {price}" if calls else "no paid calls"),
        ("Time", f"roughly {seconds / 60:,.0f} minutes with {ranks} such device{'s' * (ranks > 1)}, and the teacher's"),
    ]
    if on_cpu:
        total = _size(usual["memory"] + shape.weight_bytes)
        rows[1:3] = [("Memory", f"{_size(usual['memory'])} besides, so {total} in all, for each rank")]
    if own != usual:
        size = f"{_size(own['memory'] + shape.weight_bytes)} in all" if on_cpu else f"{_size(if_own.working)} working"
        rows.append(("Or", f"{size} and {own['seconds'] / 60:,.0f} minutes, if it learns from the model's own answers"))
    data = dataclasses.asdict(needs) | usual | {"weights": shape.weight_bytes, "teacher_cost": cost if calls else 0}
    data |= {"with_own_answers": own if own != usual else None}
    data |= {"teacher_calls": calls, "teacher_input_tokens": read, "teacher_output_tokens": written}
    if os.environ.get("RANK", "0") == "0":
        report(as_json, data, table(rows, left=(0, 1)))


def _size(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


COMMANDS = (build,)
