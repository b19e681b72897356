"""What the commands that publish a version share: their options, the parent, the workshop and the ranks."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.options.grading import Grading
from rlc_cli.options.model import Host
from rlc_cli.options.place import Place, described
from rlc_cli.shell import note, report
from rlc_proto.limits import CACHE_MB

if TYPE_CHECKING:
    from rlc_builder.releasing.changes import Reteach
    from rlc_builder.releasing.release import Release
    from rlc_builder.team import Team
    from rlc_builder.workshop import Workshop
    from rlc_client import BankClient
    from rlc_proto.contents import Contents
    from rlc_proto.manifest import Manifest


def _layers(_context: click.Context, _option: click.Parameter, text: str | None) -> list[int]:
    try:
        return [int(part) for part in text.split(",")] if text else []
    except ValueError:
        raise click.BadParameter(f"{text!r} is not block numbers, as in 14 or -4,-12") from None


epochs_option = click.option("--epochs", type=click.IntRange(1), help="Passes of the fit over the lessons. Default: 3.")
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
    """The life of one publishing command. The service is not needed while it works."""

    host: Host
    place: Place
    team: "Team"
    name: str
    tags: Sequence[str]
    parent: "Contents | None" = None
    extra: dict[str, Any] = field(default_factory=dict)
    label: int | str = 0
    """The number or tag by which the parent was asked for."""
    release: "Release | None" = None
    reteach: "Reteach | None" = None
    """Set once the model is loaded."""

    @property
    def start(self) -> "Contents":
        assert self.parent
        return self.parent

    @contextmanager
    def workshop(self, foreign: bool = False, grading: Grading | None = None) -> Iterator["Workshop"]:
        """Its scratch folder outlives a failure, for the next run of the same command to go on from.

        The model must be the parent's, unless it is `foreign`. The task is the parent's, unless `grading` has one.
        """
        from filelock import FileLock, Timeout

        from rlc_builder.needs import room_for_states
        from rlc_builder.scratch import Scratch
        from rlc_builder.teaching.fixing import carry_over
        from rlc_builder.team import own_device
        from rlc_builder.workshop import Workshop
        from rlc_client.folders import cache_folder
        from rlc_client.method.probe import check_fit
        from rlc_client.method.steps import choose_system_prompt
        from rlc_evaluator.journal import digest

        decoder = self.host.load(own_device())
        if self.parent and not foreign:
            check_fit(decoder, self.parent.manifest)
        prompt = choose_system_prompt(self.host.system_prompt, self.parent.manifest if self.parent else None)
        folder = cache_folder("builds") / digest(self.host.model, self.name, self.team.rank)[:16]
        lock = FileLock(folder.with_suffix(".lock"))
        try:
            lock.acquire(timeout=0)
        except Timeout:
            note(f"Waiting for another build of {self.name}")
        with lock, self.host.running(decoder, grading=grading) as runner:
            shop = Workshop(
                decoder, runner, prompt, Scratch(folder, room_for_states(folder, self.team.size)), self.team
            )
            self.reteach = partial(carry_over, shop)
            yield shop.after(self.parent.manifest) if self.parent else shop
            shutil.rmtree(folder, ignore_errors=True)

    def check_publishing(self, manifests: Sequence["Manifest"]) -> None:
        """Raises now what the service would after hours of work, and a teacher's bill."""
        if self.team.rank == 0:
            with self.place.connect() as service:
                self._release(service).check(service, manifests)
        self.team.gather(None)

    def publish(self, contents: "Contents", as_json: bool) -> None:
        if self.team.rank == 0 and not len(contents.entries):
            note("warning: no trajectory ended right, so this bank is empty and will never step in")
        self.finish(lambda service: self.store(service, contents), as_json)

    def store(self, service: "BankClient", contents: "Contents") -> "Manifest":
        from rlc_client.folders import cache_folder

        return self._release(service).publish(service, contents, self.reteach, rescue=cache_folder("unpublished"))

    def adopt(self, service: "BankClient", stored: "Manifest") -> "Manifest":
        """Gives the tags to a version that the service made itself."""
        return self._release(service).adopt(service, stored, self.reteach)

    def _release(self, service: "BankClient") -> "Release":
        from rlc_builder.releasing.release import Release

        address = self.parent.manifest.address if self.parent else None
        return self.release or Release.begin(service, address, self.name, self.tags)

    def finish(self, make: Callable[["BankClient"], "Manifest"], as_json: bool) -> None:
        """Rank 0 makes the version, and reports it."""
        if self.team.rank == 0:
            with self.place.connect() as service:
                manifest = make(service)
            if self.place.server and (size := manifest.cached_bytes >> 20) >= CACHE_MB:
                note(f"warning: to keep {manifest.address} in memory, its service needs --cache-mb {size + 1} or more")
            report(as_json, described(manifest) | self.extra, manifest.address)
        self.team.gather(None)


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
    """Everything that can be refused at once is, before the model loads.

    `moving_from` is for a transfer, whose parent is not for the host's model: it names the parent's, or is empty.
    """
    from rlc_builder.releasing.release import Release
    from rlc_builder.team import joining
    from rlc_proto.address import Address, check_name, check_tag

    name = check_name(name or Address.parse(address or "").name)
    for tag in tags:
        check_tag(tag)
    model, to_model = (host.name, None) if moving_from is None else (moving_from, host.name)
    with joining() as team:
        job = Job(host, place, team, name, tags, label=Address.parse(address).version if address else 0)
        for turn in range(team.size if address else 1):  # in turn: a data folder has one owner at a time
            if turn == team.rank:
                with place.connect() as service:
                    service.check_health()
                    job.release = Release.begin(
                        service, address, name, tags, model=model, to_model=to_model, drop_fixes=drop_fixes
                    )
                    job.parent = job.release.download(service) if address else None
            address = team.gather(job.parent and job.parent.manifest.address)[0]
        yield job
