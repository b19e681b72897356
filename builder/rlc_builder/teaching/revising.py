"""A change to one version, such as teaching or forgetting, on its way to being the next."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

from rlc_builder.releasing.changes import Reteach
from rlc_builder.releasing.release import Release
from rlc_client import BankClient
from rlc_client.banks.labels import label_of
from rlc_proto.address import LATEST, Address
from rlc_proto.contents import Contents
from rlc_proto.errors import BankNotFound
from rlc_proto.manifest import Manifest

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Revision:
    """`start` is what `address` meant, or None for a new bank. `seen` has the numbers that its labels meant then."""

    address: Address
    tags: Sequence[str]
    start: Contents | None
    seen: dict[str, int]
    release: Release | None = field(default=None, repr=False)

    @classmethod
    def begin(
        cls, service: BankClient, address: str, tags: Sequence[str] = (), or_new: bool = False, model: str | None = None
    ) -> Self:
        """A short address is looked for among `model`'s banks first."""
        parsed = Address.parse(address)
        try:
            release = Release.begin(service, address, tags=tags, model=model)
        except BankNotFound:
            if not or_new or isinstance(parsed.version, int) or _exists(service, parsed.bank, model):
                raise
            _log.info("There is no bank %s yet, so this starts one", parsed.bank)
            tags = [*tags, *[parsed.version] * (parsed.version not in (LATEST, *tags))]
            return cls(parsed, tags, None, dict.fromkeys(tags or [LATEST], 0))
        seen = {str(label.version): holder.version if holder else 0 for label, holder in release.seen.items()}
        return cls(parsed, release.tags, release.download(service), seen, release)

    def publish(
        self,
        service: BankClient,
        start: Contents,
        change: Callable[[Contents], Contents],
        reteach: Reteach | None = None,
    ) -> Manifest:
        """Publishes what `change` makes of `start` or, if its label has moved since, of the version there now."""
        release = self.release or self._release_for(service, start.manifest)
        return release.edit(service, start, change, reteach)

    def _release_for(self, service: BankClient, start: Manifest) -> Release:
        """For a new bank, whose model is known only now, or for a Revision that was made from numbers."""
        name, own = self.address.name, self.address.version
        bank = f"{start.model}/{start.layer}/{name}"
        seen = {
            label_of(start.model, name, label): service.manifest(f"{bank}:{number}") if number else None
            for label, number in self.seen.items()
        }
        source = label_of(start.model, name, own) if isinstance(own, str) else None
        return Release(name, self.tags, start if self.start else None, source, seen=seen)


def publish_refit(
    service: BankClient, child: Contents, name: str, tags: Sequence[str], parent: Contents, label: int | str
) -> Manifest:
    """Publishes a `child` with what the `parent`'s `label` was taught, and has forgotten, since it meant the parent."""
    start = parent.manifest
    release = Release(name, tags, start)
    if isinstance(label, str):
        release.source = label_of(start.model, start.name, label)
        release.seen[release.source] = start
    return release.publish(service, child)


def _exists(service: BankClient, bank: str, model: str | None) -> bool:
    try:
        return bool(service.manifest(bank, model=model))
    except BankNotFound:
        return False
