"""`rlc teach`."""

import dataclasses
import getpass
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.options import bundle
from rlc_cli.options.grading import Grading, grading_options
from rlc_cli.options.model import Host, host_options
from rlc_cli.options.place import Place, described, place_options
from rlc_cli.options.questions import question_option, shortened, tell_tag
from rlc_cli.options.source import Source, source_options
from rlc_cli.options.tags import tags_option
from rlc_cli.options.teacher import Tutor, tutor_options
from rlc_cli.shell import json_option, note, report

if TYPE_CHECKING:
    from rlc_builder.teaching.requests import FixEdit
    from rlc_builder.teaching.teach import Taught

_MOST_SHOWN = 10


@dataclass(frozen=True)
class OneFix:
    """The flags that make or edit one fix."""

    question: str | None
    answer: str | None
    solution: str | None
    fix_id: str | None
    wordings: tuple[str, ...]
    must_miss: tuple[str, ...]
    remove: tuple[str, ...]
    conversation: str | None

    def __bool__(self) -> bool:
        return any(each not in (None, ()) for each in dataclasses.astuple(self))

    def edit(self) -> "FixEdit":
        from rlc_builder.teaching.requests import FixEdit

        changes = self.wordings or self.must_miss or self.remove
        if not (self.question or self.fix_id) or not (self.answer or changes or (self.question and self.fix_id)):
            raise click.UsageError("give --question or --id, and an --answer or something else to change")
        if self.conversation and not self.question:
            raise click.UsageError("--conversation is what came before --question, so give that too")
        asked: Any = (self.question or "").strip()
        if self.conversation:
            asked = [*_messages(self.conversation), {"role": "user", "content": asked}]
        answer, name, solution = ((each or "").strip() for each in (self.answer, self.fix_id, self.solution))
        wordings, must_miss = ([each.strip() for each in own] for own in (self.wordings, self.must_miss))
        return FixEdit(asked, answer, name, wordings, must_miss, self.remove, solution)


fix_options = bundle(
    "one",
    OneFix,
    question_option,
    click.option("--answer", help="Its right answer. For a fix that exists, the new answer to all its wordings."),
    click.option("--solution", help="Its worked solution. Without one, a --teacher writes it, or the answer is bare."),
    click.option("--id", "fix_id", help="The fix to edit, or a name for a new one."),
    click.option("--wording", "wordings", multiple=True, help="Another way to ask it. May be repeated."),
    click.option("--must-miss", multiple=True, help="A question that it must not answer. May be repeated."),
    click.option("--remove", multiple=True, help="A wording or a question to miss that it is to lose."),
    click.option("--conversation", metavar="JSON", help="The chat messages before --question, or a file with them."),
)


@click.command()
@host_options
@click.option("--bank", "address", required=True, metavar="ADDRESS", help="The version to teach, or a new bank's name.")
@source_options(required=False, help="Rows with a blank answer are passed over, and bad ones are named and left out.")
@fix_options
@click.option("--by", metavar="NAME", envvar="RLC_USER", help="Who makes the change. Default: your login name.")
@click.option("--upgrade", is_flag=True, help="Turn the fixes of an earlier release into checked ones.")
@click.option("--encoder", metavar="NAME", help="For a new bank: a hub id or a folder. Default: by its language.")
@grading_options
@tutor_options
@tags_option
@place_options
@json_option
def teach(
    host: Host,
    address: str,
    source: Source,
    one: OneFix,
    by: str | None,
    upgrade: bool,
    encoder: str | None,
    grading: Grading,
    tutor: Tutor,
    tags: tuple[str, ...],
    place: Place,
    as_json: bool,
) -> None:
    """Make or edit fixes, and publish the bank's next version. Its other content stays as it is.

    It exits with 1 if problems are wrong and it could fix none.
    """
    from rlc_builder.teaching.revising import Revision
    from rlc_builder.teaching.rows import FIELDS, edits_in

    if (source.names and one) or not (source.names or one or upgrade):
        raise click.UsageError("give either --problems, or --question or --id with the flags that go with them")
    edits = [one.edit()] if one else []
    if source.names:
        reading = dataclasses.replace(grading.reading(source), unanswered="skip", skip_bad_rows=True, own_fields=FIELDS)
        found = reading.load(training=True).under(host.system_prompt)
        edits = edits_in(found.problems, found.rows)
    with place.connect(copies=True) as service:
        revision = Revision.begin(service, address, tags, or_new=True, model=host.name)

    from rlc_builder.teaching.teach import TeachingJob

    job = TeachingJob(revision, edits, grading.task, _login() if by is None else by, upgrade)
    grading = grading.told(job.task)
    with tutor.hired() as teacher, host.running(decoder := host.load(), grading=grading) as runner:
        made = job.run(decoder, runner, teacher, host.system_prompt, encoder)
        with place.connect(copies=True) as service:
            taught = job.publish(service, *made)
    _tell(taught, tutor.paid)
    if taught.manifest and taught.published:
        tell_tag(address, taught.manifest)
    report(as_json, _as_data(taught), taught.address or "")
    if taught.unfixed and not taught.fixed:
        raise click.exceptions.Exit(1)


def _tell(taught: "Taught", suggested: bool) -> None:
    from rlc_proto.fixes import describe

    for fix in taught.fixes[:_MOST_SHOWN]:
        lines = [f"Fix {fix.id}: {shortened(fix.question)}"]
        if suggested:  # what a teacher wrote is worth a look
            lines += [f"  also: {shortened(each)}" for each in fix.wordings[1:]]
            lines += [f"  must miss: {shortened(describe(each))}" for each in fix.must_miss]
        note("\n".join(lines))
    for replaced in taught.replaced:
        note(str(replaced))
    for fix in taught.stale:
        note(f"Fix {fix.id} may still hold the old answer, {shortened(fix.answer)!r}: {shortened(fix.question)}")
    for problem, cause in taught.unfixed.items():
        note(f"Not fixed: {shortened(problem.question)}\n  {cause}")
    for warning in taught.warnings:
        note(f"warning: {warning}")
    counts = f"{len(taught.fixed)} fixed, {len(taught.already_right)} right already, {len(taught.unfixed)} not fixed"
    patterns = f"; {taught.patterns} families also got a pattern for new problems like them" * bool(taught.patterns)
    note(counts + (patterns if taught.published else ", so nothing is published"))


def _as_data(taught: "Taught") -> Mapping[str, Any]:
    from rlc_builder.teaching.rows import as_row

    data: dict[str, Any] = described(taught.manifest) if taught.manifest else {"address": None}
    data |= {name: [each.question for each in getattr(taught, name)] for name in ("fixed", "already_right")}
    data["unfixed"] = [{"question": problem.question, "cause": cause} for problem, cause in taught.unfixed.items()]
    data["replaced"] = [dataclasses.asdict(each) for each in taught.replaced]
    data |= {name: [as_row(each) for each in getattr(taught, name)] for name in ("fixes", "stale")}
    return data | {"published": taught.published, "patterns": taught.patterns, "warnings": taught.warnings}


def _messages(given: str) -> list[Any]:
    try:
        messages = json.loads(given if given.lstrip().startswith(("[", "{")) else Path(given).read_text("utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        raise click.BadParameter(f"it is no JSON, nor a file of it ({error})", param_hint="--conversation") from None
    messages = messages.get("messages") if isinstance(messages, dict) else messages
    if not (isinstance(messages, list) and all(isinstance(each, dict) and "role" in each for each in messages)):
        raise click.BadParameter('it must be a list of {"role": ..., "content": ...}', param_hint="--conversation")
    return messages


def _login() -> str:
    with suppress(KeyError, OSError):  # a container's user may have no name
        return getpass.getuser()
    return ""


COMMANDS = (teach,)
