"""`rlc reproduce`."""

import dataclasses
import json
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rlc_cli.options.baselines import Rivals
from rlc_cli.options.model import Host
from rlc_cli.options.place import Place, place_options
from rlc_cli.options.teacher import Tutor
from rlc_cli.shell import json_option, report, say, table

if TYPE_CHECKING:
    from rlc_builder.reproduction.config import Api, Config
    from rlc_builder.reproduction.corpus import Corpus
    from rlc_builder.reproduction.tables import Results
    from rlc_builder.teachers import Teacher
    from rlc_builder.workshop import Workshop
    from rlc_evaluator.baselines.large import LargeModel


@click.command()
@click.argument("name", metavar="CONFIG")
@click.option("--dry-run", is_flag=True, help="Only estimate the teacher's calls and cost. Needs no weights or key.")
@click.option("--show", is_flag=True, help="Only print the config, to start your own from.")
@click.option(
    "--set", "changes", multiple=True, metavar="KEY=VALUE", help="Change the config, as in teacher.max_cost=20."
)
@click.option("--tables", "asked", help="Some of main, router, mean-value, layers, transfer, time, feedback.")
@click.option("--limit", type=click.IntRange(1), help="Only N problems of each source, for a trial run.")
@click.option(
    "--out",
    type=click.Path(path_type=Path, file_okay=False),
    help="A folder for tables.md, results.json and answers.jsonl.",
)
@place_options
@json_option
def reproduce(
    name: str,
    dry_run: bool,
    show: bool,
    changes: tuple[str, ...],
    asked: str | None,
    limit: int | None,
    out: Path | None,
    place: Place,
    as_json: bool,
) -> None:
    """Run the paper's experiments, and print its tables with its figures below ours. A stopped run goes on.

    CONFIG is a TOML file, or one of qwen2.5-3b, qwen2.5-7b, qwen2.5-14b, smollm2-1.7b and small. The last two need
    no key, and run on a CPU.
    """
    from rlc_builder.reproduction.config import config_text, load_config

    if show:
        if changes:
            raise click.UsageError("--show prints the config as it is stored, so it takes no --set")
        say(config_text(name).rstrip())
        return
    config = load_config(name, changes)
    tables = config.tables([part.strip().lower().replace("_", "-") for part in asked.split(",")] if asked else ())
    if dry_run:
        _estimate(config, tables, limit, as_json)
        return
    if out:
        out.mkdir(parents=True, exist_ok=True)
    _conclude(config, tables, _run(config, tables, limit, place), limit, out, as_json)


def _estimate(config: "Config", tables: Sequence[str], limit: int | None, as_json: bool) -> None:
    from rlc_builder.reproduction.estimate import estimate, total

    items, teacher = estimate(config, tables, limit), config.teacher
    whole = total(items)
    rows = [
        (stage, *(f"{count:,}" for count in counts), "?" if cost is None else f"{cost:.2f}")
        for stage, *counts, cost in map(dataclasses.astuple, (*items, whole))
    ]
    notes = [f"The teacher is {teacher.name}. These are estimates, mostly from the paper's rates; nothing was run."]
    if whole.cost is None:
        notes.append("For a cost, set teacher.input_price and teacher.output_price.")
    elif teacher.max_cost is not None and whole.cost > teacher.max_cost:
        notes.append(f"A run would stop at teacher.max_cost, {teacher.max_cost:g}, and go on when it is run again.")
    if config.large and config.large.url:
        notes.append(f"Calls to the large model, {config.large.name}, are not counted.")
    head = "", "problems", "taught", "calls", "tokens in", "tokens out", "cost"
    data = {"tables": tables, "stages": [*map(dataclasses.asdict, items)], "total": dataclasses.asdict(whole)}
    lines = [f"Tables: {', '.join(tables)}", "", table([head, *rows]), "", *notes]
    report(as_json, data | {"notes": notes}, "\n".join(lines))


def _run(config: "Config", tables: Sequence[str], limit: int | None, place: Place) -> "Results":
    from rlc_builder.reproduction.corpus import read_corpus

    corpus = read_corpus(config, limit)
    from rlc_builder.reproduction.banks import Banks
    from rlc_builder.reproduction.config import Api
    from rlc_builder.reproduction.stages import Reproduction
    from rlc_builder.team import Team
    from rlc_cli.publishing import Job

    host = Host(config.model.name, **config.model.model_dump(exclude={"name"}))

    def workshop(model: str) -> AbstractContextManager["Workshop"]:
        return Job(dataclasses.replace(host, model=model), place, Team(), config.bank.name, ()).workshop()

    def large() -> AbstractContextManager["LargeModel"]:
        assert config.large
        return Rivals(large_model=config.large.name, large_url=config.large.url).large(host, _tutor(config.large))

    taught = (
        not config.bank.address
        or "feedback" in tables
        or ("transfer" in tables and config.transfer and config.transfer.back)
    )
    with _tutor(config.teacher if taught else Api(name="reference")).hired() as teacher, place.connect() as service:
        service.check_health()
        _check(config, tables, corpus, teacher)
        return Reproduction(Banks(config, corpus, service, teacher), tables, workshop, large).run()


def _tutor(api: "Api") -> Tutor:
    prices = api.input_price, api.output_price, api.max_cost
    return Tutor(api.name, api.url, api.max_tokens, api.concurrency, *prices, api.options)


def _check(config: "Config", tables: Sequence[str], corpus: "Corpus", teacher: "Teacher") -> None:
    """A wrong name, key or URL is told now, and not after hours of work. Each API is asked one short question."""
    from rlc_client.engines.transformers.loading import model_depth
    from rlc_evaluator.problems import Problem
    from rlc_proto.address import resolve_layer

    large = config.large if {"main", "time"} & set(tables) else None
    depth = model_depth(config.model.name, config.model.trust_remote_code)
    for layer in (config.bank.layer, *(config.layers.layers if config.layers else ())):
        resolve_layer(layer, depth)
    models = [
        config.router and config.router.classifier,
        large and not large.url and large.name,
        "transfer" in tables and config.transfer and config.transfer.to,
    ]
    for model in models:
        if isinstance(model, str):
            model_depth(model, config.model.trust_remote_code)
    for found in corpus.benchmarks.values() if "feedback" in tables else ():
        teacher.check(found.problems)
    trial = [Problem("What is 1 + 1?", "2")]
    teacher.solve(trial)
    if large and large.url:
        with _tutor(large).hired() as api:
            api.solve(trial)


def _conclude(
    config: "Config", names: Sequence[str], results: "Results", limit: int | None, out: Path | None, as_json: bool
) -> None:
    from rlc_builder.reproduction.published import published
    from rlc_builder.reproduction.tables import make_table, markdown
    from rlc_evaluator.comparison import answer_rows
    from rlc_evaluator.rows.writing import write_rows
    from rlc_proto.files import write_text

    paper = published(config.paper)
    tables = {name: make_table(name, results, paper) for name in names}
    trial = limit and f"A trial run, on {limit} problems of each source at most."
    unlike = config.paper and not paper.has_just(list(config.benchmarks))
    apart = unlike and f"The paper's averages are Qwen2.5-{config.paper}'s, over {', '.join(paper.benchmarks)}."
    cautions = [text for text in (config.note, trial, apart, *results.cautions) if text]
    data = {
        "config": config.model_dump(mode="json", exclude_none=True),
        "cautions": cautions,
        "banks": results.banks,
        "tables": {name: dataclasses.asdict(each) for name, each in tables.items()},
    }
    if out:
        write_text(out / "tables.md", markdown(list(tables.values()), cautions))
        write_text(out / "results.json", json.dumps(data, indent=2) + "\n")
        runs = [(arm, *run) for arm, by_benchmark in results.attempts.items() for run in by_benchmark.items()]
        rows = ({"benchmark": label, **row} for arm, label, attempts in runs for row in answer_rows(arm, attempts))
        write_rows(out / "answers.jsonl", rows)
    parts = ["\n".join([each.caption, table(each.cells()), *each.notes]) for each in tables.values()]
    report(as_json, data, "\n\n".join([*parts, "\n".join(cautions)]).rstrip())


COMMANDS = (reproduce,)
