"""`rlc teach`."""

import dataclasses
from typing import Any

import click

from rlc_cli.options.grading import Grading, grading_options
from rlc_cli.options.model import Host, host_options
from rlc_cli.options.place import Place, described, place_options
from rlc_cli.options.questions import check_one, question_option, shortened, tell_tag
from rlc_cli.options.source import Source, source_options
from rlc_cli.options.tags import tags_option
from rlc_cli.options.teacher import Tutor, tutor_options
from rlc_cli.shell import json_option, note, report


@click.command()
@host_options
@click.option("--bank", "address", required=True, metavar="ADDRESS", help="The version to teach, or a new bank's name.")
@source_options(required=False, help="Rows whose answer is blank are passed over.")
@question_option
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

    check_one(source, question)
    if (question is None) != (answer is None) or (solution and question is None):
        raise click.UsageError("--question and --answer go together, and --solution with them")
    if question is not None and answer is not None:
        problems = [Problem(question.strip(), answer.strip(), (solution or "").strip())]
    else:
        found = dataclasses.replace(grading.reading(source), unanswered="skip").load(training=True)
        problems = found.under(host.system_prompt).problems
    with place.connect(copies=True) as service:
        revision = Revision.begin(service, address, tags, or_new=True, model=host.name)

    from rlc_builder.teaching.teach import TeachingJob

    course = TeachingJob(revision, problems, grading.task)
    grading = grading.told(course.task)
    with tutor.hired() as teacher, host.running(decoder := host.load(), grading=grading) as runner:
        made = course.run(decoder, runner, teacher, host.system_prompt)
        with place.connect(copies=True) as service:
            taught = course.publish(service, *made)

    for replaced in taught.replaced:
        note(str(replaced))
    for problem, cause in taught.unfixed.items():
        note(f"Not fixed: {shortened(problem.question)}\n  {cause}")
    counts = f"{len(taught.fixed)} fixed, {len(taught.already_right)} right already, {len(taught.unfixed)} not fixed"
    patterns = f"; {taught.patterns} families also got a pattern for new problems like them" * bool(taught.patterns)
    note(counts + (patterns if taught.published else ", so nothing is published"))
    if taught.manifest and taught.published:
        tell_tag(address, taught.manifest)
    data: dict[str, Any] = described(taught.manifest) if taught.manifest else {"address": None}
    data |= {name: [each.question for each in getattr(taught, name)] for name in ("fixed", "already_right")}
    data["unfixed"] = [{"question": problem.question, "cause": cause} for problem, cause in taught.unfixed.items()]
    data["replaced"] = [dataclasses.asdict(each) for each in taught.replaced]
    report(as_json, data | {"published": taught.published, "patterns": taught.patterns}, taught.address or "")
    if taught.unfixed and not taught.fixed:
        raise click.exceptions.Exit(1)


COMMANDS = (teach,)
