"""`rlc teach` and `rlc forget`."""

import dataclasses
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.grading import Grading, grading_options
from rlc_cli.hosting import Host, Tutor, host_options, tutor_options
from rlc_cli.place import Place, described, place_options
from rlc_cli.reading import Source, source_options
from rlc_cli.shell import json_option, note, report
from rlc_cli.transfers import tags_option

if TYPE_CHECKING:
    from rlc_proto.manifest import Manifest

_question_option = click.option("--question", help="One question, in place of --problems.")


@click.command()
@host_options
@click.option("--bank", "address", required=True, metavar="ADDRESS", help="The version to teach, or a new bank's name.")
@source_options(required=False, help="Rows whose answer is blank are passed over.")
@_question_option
@click.option("--answer", help="Its right answer.")
@click.option("--solution", help="Its worked solution. Without one, a --teacher writes it, or the answer is bare.")
@grading_options
@tutor_options
@tags_option
@place_options
@json_option
def teach(
    host: Host,
    address: str,
    source: Source,
    question: str | None,
    answer: str | None,
    solution: str | None,
    grading: Grading,
    tutor: Tutor,
    tags: tuple[str, ...],
    place: Place,
    as_json: bool,
) -> None:
    """Fix the problems that a bank gets wrong, and publish its next version. Its other content stays as it is.

    It exits with 1 if problems are wrong and it could fix none.
    """
    from rlc_builder.teaching.revising import Revision
    from rlc_evaluator.problems import Problem

    _check_one(source, question)
    if (question is None) != (answer is None) or (solution and question is None):
        raise click.UsageError("--question and --answer go together, and --solution with them")
    if question is not None and answer is not None:
        problems = [Problem(question.strip(), answer.strip(), (solution or "").strip())]
    else:
        problems = dataclasses.replace(grading.reading(source), unanswered="skip").load(training=True).problems
    with place.connect() as service:
        revision = Revision.begin(service, address, tags, or_new=True)

    from rlc_builder.teaching.teach import Course

    course = Course(revision, problems, grading.task)
    grading = grading.told(course.task)
    with tutor.hired() as teacher, host.running(decoder := host.load(), grading=grading) as runner:
        made = course.run(decoder, runner, teacher, host.system_prompt)
    with place.connect() as service:
        taught = course.publish(service, *made)

    for problem, cause in taught.unfixed.items():
        note(f"Not fixed: {_short(problem.question)}\n  {cause}")
    counts = f"{len(taught.fixed)} fixed, {len(taught.already_right)} right already, {len(taught.unfixed)} not fixed"
    patterns = f"; {taught.patterns} families also got a pattern for new problems like them" * bool(taught.patterns)
    note(counts + (patterns if taught.published else ", so nothing is published"))
    if taught.manifest and taught.published:
        _tell_tag(address, taught.manifest)
    data: dict[str, Any] = described(taught.manifest) if taught.manifest else {"address": None}
    data |= {name: [each.question for each in getattr(taught, name)] for name in ("fixed", "already_right")}
    data["unfixed"] = [{"question": problem.question, "cause": cause} for problem, cause in taught.unfixed.items()]
    report(as_json, data | {"published": taught.published, "patterns": taught.patterns}, taught.address or "")
    if taught.unfixed and not taught.fixed:
        raise click.exceptions.Exit(1)


@click.command()
@click.option("--bank", "address", required=True, metavar="ADDRESS", help="The version to start from.")
@source_options(required=False, help="Only their questions are needed.")
@_question_option
@tags_option
@place_options
@json_option
def forget(
    address: str, source: Source, question: str | None, tags: tuple[str, ...], place: Place, as_json: bool
) -> None:
    """Publish a bank's next version, without these problems' entries and evidence. It needs no model."""
    from rlc_builder.teaching import forgetting

    _check_one(source, question)
    questions = (
        [question] if question else [p.question for p in dataclasses.replace(source, unanswered="keep").load().problems]
    )
    with place.connect() as service:
        done = forgetting.forget(service, address, questions, tags=tags)

    notes = ["Older versions hold the evidence until they are deleted, with `rlc-bank delete`."]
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
    _tell_tag(address, done.manifest)
    lists = {name: getattr(done, name) for name in ("taught", "fitted", "still_fitted", "unknown", "patterns")}
    report(as_json, described(done.manifest) | lists | {"notes": notes}, done.address)


def _check_one(source: Source, question: str | None) -> None:
    if bool(source.names) == bool(question):
        raise click.UsageError("give either --problems or --question")


def _short(question: str) -> str:
    return textwrap.shorten(question, 200) if " " in question[:150] else question[:200]


def _listed(label: str, questions: Iterable[str]) -> list[str]:
    return [f"{label}: {_short(question)}" for question in questions]


def _tell_tag(address: str, made: "Manifest") -> None:
    from rlc_proto.address import LATEST, Address

    label = Address.parse(address).version
    if isinstance(label, str) and label not in (LATEST, *made.tags):
        note(f"Tag {label} stays where it is; `rlc-bank tag {made.address} {label}` gives its hosts this version")


COMMANDS = (teach, forget)
