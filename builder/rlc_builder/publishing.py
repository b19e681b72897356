"""What the jobs that publish a version share: the parent, the build context, the ranks and the release."""

import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from filelock import FileLock, Timeout

from rlc_builder.needs import room_for_states
from rlc_builder.recipes.outcome import harm_in
from rlc_builder.releasing.changes import Reteach
from rlc_builder.releasing.release import Release
from rlc_builder.scratch import Scratch
from rlc_builder.teaching.fixing import carry_over
from rlc_builder.team import Team, joining
from rlc_builder.workshop import Workshop
from rlc_client import BankClient
from rlc_client.folders import cache_folder
from rlc_client.method.probe import check_fit
from rlc_client.method.steps import choose_system_prompt
from rlc_evaluator.journal import digest
from rlc_evaluator.model_setup import ModelSetup
from rlc_proto.address import Address, check_name
from rlc_proto.contents import Contents
from rlc_proto.errors import Conflict
from rlc_proto.manifest import Manifest

Connect = Callable[[], AbstractContextManager[BankClient]]

_log = logging.getLogger(__name__)


@dataclass
class PublishingJob:
    """One build or refit. It connects for each step that needs the service, which may be away in between.

    `folder` is the service's data folder, if that is on this machine.
    """

    connect: Connect
    release: Release
    team: Team
    parent: Contents | None = None
    folder: Path | None = None
    _reteach: Reteach | None = None
    _harm: str = ""

    @property
    def start(self) -> Contents:
        assert self.parent
        return self.parent

    @contextmanager
    def context(self, setup: ModelSetup, foreign: bool = False) -> Iterator[Workshop]:
        """Loads the model. Its scratch folder outlives a failure, so that the same job can go on from there.

        The model must be the parent's, unless it is `foreign`. The task is the parent's, unless `setup` has one.
        """
        decoder, parent = setup.load(), self.parent.manifest if self.parent else None
        if parent and not foreign:
            check_fit(decoder, parent)
        prompt = choose_system_prompt(setup.system_prompt, parent)
        folder = cache_folder("builds") / digest(setup.given, self.release.name, self.team.rank)[:16]
        lock = FileLock(folder.with_suffix(".lock"))
        try:
            lock.acquire(timeout=0)
        except Timeout:
            _log.warning("Waiting for another build of %s", self.release.name)
            lock.acquire()
        try:
            with setup.running(decoder) as runner:
                scratch = Scratch(folder, room_for_states(folder, self.team.size))
                shop = Workshop(decoder, runner, prompt, scratch, self.team)
                self._reteach = partial(carry_over, shop)
                yield shop.after(parent) if parent else shop
                shutil.rmtree(folder, ignore_errors=True)
        finally:
            self._reteach = None
            lock.release()

    def check(self, manifests: Sequence[Manifest]) -> None:
        """Raises now what publishing would after hours of work, and a teacher's bill."""
        if self.team.rank == 0:
            with self.connect() as service:
                self.release.check(service, manifests)
        self.team.gather(None)

    def guarded(self, contents: Contents, force: bool = False) -> Contents:
        """Returns `contents`. If they did worse than the plain model in their check, they will get no tags."""
        self._harm = harm_in(contents.manifest.origin)
        self.release.moves_tags = force or not self._harm
        return contents

    def publish(self, contents: Contents) -> Manifest:
        """Call it inside `context`, since fixes may have to be taught again."""
        if self.team.rank == 0 and not len(contents.entries):
            _log.warning("warning: no trajectory ended right, so this bank is empty and will never step in")
        return self.finish(lambda service: self.store(service, contents))

    def store(self, service: BankClient, contents: Contents) -> Manifest:
        return self.release.publish(service, contents, self._reteach, rescue=cache_folder("unpublished"))

    def adopt(self, service: BankClient, stored: Manifest) -> Manifest:
        """Gives the tags to a version that the service made itself."""
        return self.release.adopt(service, stored, self._reteach)

    def finish(self, make: Callable[[BankClient], Manifest]) -> Manifest:
        """Rank 0 makes the version, and every rank gets its manifest."""
        made = None
        if self.team.rank == 0:
            with self.connect() as service:
                made = make(service).model_dump_json()
        manifest = Manifest.from_json(self.team.gather(made)[0])
        worse = f"it did worse than the plain model on held-out problems: {self._harm}"
        if self.release.tags and not self.release.moves_tags:
            raise Conflict(
                f"{manifest.address} is stored, but no tag was moved, because {worse} Test it on more problems with "
                "`rlc eval --promote TAG`, or run this again with --force"
            )
        if self._harm and self.team.rank == 0:
            _log.warning("warning: %s is now the bank's latest version, and %s", manifest.address, worse)
        return manifest


@contextmanager
def publishing(
    connect: Connect,
    address: str | None,
    name: str | None,
    tags: Sequence[str] = (),
    *,
    model: str | None = None,
    to_model: str | None = None,
    drop_fixes: bool = False,
    folder: Path | None = None,
) -> Iterator[PublishingJob]:
    """Joins the ranks and fetches the parent, before any model is loaded. The arguments are `Release.begin`'s."""
    name = check_name(name or Address.parse(address or "").name)
    with joining() as team:
        job = PublishingJob(connect, Release(name), team, folder=folder)
        for turn in range(team.size if address else 1):  # in turn: a data folder has one owner at a time
            if turn == team.rank:
                with connect() as service:
                    service.check_health()
                    job.release = Release.begin(
                        service, address, name, tags, model=model, to_model=to_model, drop_fixes=drop_fixes
                    )
                    job.parent = job.release.download(service) if address else None
            address = team.gather(job.parent and job.parent.manifest.address)[0]
        yield job
