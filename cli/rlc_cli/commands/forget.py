"""`rlc forget`."""

import dataclasses
from collections.abc import Iterable

import click

from rlc_cli.options.place import Place, described, place_options
from rlc_cli.options.questions import question_option, shortened, tell_tag
from rlc_cli.options.source import Source, source_options
from rlc_cli.options.tags import tags_option
from rlc_cli.shell import json_option, note, report


@click.command()
@click.argument("named", nargs=-1, metavar="[ID_OR_WORDING]...")
@click.option("--bank", "address", required=True, metavar="ADDRESS", help="The version to start from.")
@source_options(required=False, help="Only their questions are needed.")
@question_option
@tags_option
@place_options
@json_option
def forget(
    named: tuple[str, ...],
    address: str,
    source: Source,
    question: str | None,
    tags: tuple[str, ...],
    place: Place,
    as_json: bool,
) -> None:
    """Publish a bank's next version, without these fixes or problems and their evidence. It needs no model.

    A fix is named by its id or by any of its wordings, and goes with all of them.
    """
    from rlc_builder.teaching import forgetting
    from rlc_builder.teaching.rows import FIELDS

    if bool(source.names) == bool(questions := [*named, *filter(None, [question])]):
        raise click.UsageError("give either --problems, or ids and questions")
    if source.names:
        reading = dataclasses.replace(source, unanswered="keep", own_fields=FIELDS)
        questions = [problem.question for problem in reading.load().problems]
    with place.connect() as service:
        done = forgetting.forget(service, address, questions, tags=tags)

    notes = ["Older versions hold the evidence until they are deleted, or until `rlc-bank erase` removes it from them."]
    if done.fitted:
        notes.append(
            f"{len(done.fitted)} were in the original fit. The parts that were fitted with them, which other problems "
            "share, keep their influence until a refit, with `rlc refine`."
        )
    if done.patterns:
        notes.append(f"{done.patterns} patterns were fitted on them, and are gone too.")
    if done.still_fitted:
        notes.append(
            f"Only the teaching is undone: {len(done.still_fitted)} are in the original fit, with their evidence. "
            "Forget them again to take them out of that."
        )
    note(
        "\n".join(
            [f"{len(done.taught) + len(done.fitted)} forgotten", *_listed("Not in the bank", done.unknown), *notes]
        )
    )
    tell_tag(address, done.manifest)
    lists = {name: getattr(done, name) for name in ("taught", "fitted", "still_fitted", "unknown", "patterns")}
    report(as_json, described(done.manifest) | lists | {"notes": notes}, done.address)


def _listed(label: str, questions: Iterable[str]) -> list[str]:
    return [f"{label}: {shortened(question)}" for question in questions]


COMMANDS = (forget,)
