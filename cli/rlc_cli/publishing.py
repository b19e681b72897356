"""What the commands that publish a version share: their options, and the report of what was published."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.options.grading import Grading
from rlc_cli.options.model import Host
from rlc_cli.options.place import Place, described
from rlc_cli.shell import note, report
from rlc_proto.limits import CACHE_MB

if TYPE_CHECKING:
    from rlc_builder.publishing import PublishingJob
    from rlc_builder.team import Team
    from rlc_builder.workshop import Workshop
    from rlc_client import BankClient
    from rlc_evaluator.model_setup import ModelSetup
    from rlc_proto.contents import Contents
    from rlc_proto.manifest import Manifest


def _layers(_context: click.Context, _option: click.Parameter, text: str | None) -> list[int]:
    try:
        return [int(part) for part in text.split(",")] if text else []
    except ValueError:
        raise click.BadParameter(f"{text!r} is not block numbers, as in 14 or -4,-12") from None


epochs_option = click.option(
    "--epochs", type=click.IntRange(1), help="Passes of the fit over the lessons. Default: the recipe's."
)
encoder_option = click.option(
    "--encoder",
    metavar="ID|FOLDER",
    help="The sentence encoder that makes the keys of --recipe best. Default: one that suits the questions' language.",
)
layers_option = click.option(
    "--layer",
    "--layers",
    "layers",
    callback=_layers,
    metavar="N[,N...]",
    help="The block, or the candidates; -4 is the fourth from the end.",
)


@dataclass
class Job:
    """A command's flags, around the builder's job, `work`."""

    host: Host
    place: Place
    team: "Team"
    name: str
    tags: Sequence[str]
    parent: "Contents | None" = None
    extra: dict[str, Any] = field(default_factory=dict)
    label: int | str = 0
    """The number or tag by which the parent was asked for."""
    begun: "PublishingJob | None" = None

    @property
    def work(self) -> "PublishingJob":
        from rlc_builder.publishing import PublishingJob
        from rlc_builder.releasing.release import Release

        if not self.begun:
            release = Release(self.name, self.tags, self.parent.manifest if self.parent else None)
            self.begun = PublishingJob(self.place.connect, release, self.team, self.parent)
        return self.begun

    @property
    def start(self) -> "Contents":
        assert self.parent
        return self.parent

    def setup(self, grading: Grading | None = None) -> "ModelSetup":
        from rlc_builder.team import own_device

        return self.host.setup(grading, device=own_device())

    def workshop(self, foreign: bool = False, grading: Grading | None = None) -> AbstractContextManager["Workshop"]:
        return self.work.context(self.setup(grading), foreign)

    def check_publishing(self, manifests: Sequence["Manifest"]) -> None:
        self.work.check(manifests)

    def store(self, service: "BankClient", contents: "Contents") -> "Manifest":
        return self.work.store(service, contents)

    def publish(self, contents: "Contents", as_json: bool) -> None:
        self.report(self.work.publish(contents), as_json)

    def finish(self, make: Callable[["BankClient"], "Manifest"], as_json: bool) -> None:
        self.report(self.work.finish(make), as_json)

    def report(self, manifest: "Manifest", as_json: bool) -> None:
        if self.team.rank == 0:
            if self.place.server and (size := manifest.cached_bytes >> 20) >= CACHE_MB:
                note(f"warning: to keep {manifest.address} in memory, its service needs --cache-mb {size + 1} or more")
            report(as_json, described(manifest) | self.extra, manifest.address)


@contextmanager
def publishing(
    host: Host,
    place: Place,
    address: str | None,
    name: str | None,
    tags: Sequence[str],
    drop_fixes: bool = False,
    moving_from: str | None = None,
) -> Iterator[Job]:
    """`moving_from` is for a transfer, whose parent is not for the host's model: it names the parent's, or is empty."""
    from rlc_builder.publishing import publishing as begin
    from rlc_proto.address import Address

    model, to_model = (host.name, None) if moving_from is None else (moving_from, host.name)
    label = Address.parse(address).version if address else 0
    with begin(
        place.connect, address, name, tags, model=model, to_model=to_model, drop_fixes=drop_fixes, folder=place.folder
    ) as work:
        yield Job(host, place, work.team, work.release.name, tags, work.parent, label=label, begun=work)
