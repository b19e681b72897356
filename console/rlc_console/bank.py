"""The console's bank, as one person's token sees it during one request or job."""

import threading
from contextlib import suppress
from functools import cached_property

from rlc_builder import list_fixes
from rlc_client import BankClient, BankNotFound
from rlc_proto.address import LATEST, Address
from rlc_proto.fixes import Fix, FixChange, changes_between
from rlc_proto.manifest import Manifest

_MOST_REMEMBERED = 48
_LAST_NUMBER = 999_999_999
_remembered: dict[tuple[str, str], list[Fix]] = {}
_remembering = threading.Lock()


class BankView:
    """`address` has a tag, or means the latest version. `model` is the name of the console's model."""

    def __init__(self, service: BankClient, address: Address, model: str) -> None:
        self.service, self.address, self._model = service, address, model
        self.tag = "" if address.version == LATEST else str(address.version)
        self.tags = [self.tag] if self.tag else []

    @cached_property
    def live(self) -> Manifest | None:
        """The version that hosts answer with. It is None until there is one."""
        return self._find(str(self.address))

    @cached_property
    def newest(self) -> Manifest | None:
        return self._find(self.address.bank)

    @cached_property
    def model(self) -> str:
        """A renamed copy of a model uses the original's bank."""
        known = self.live or self.newest
        return known.model if known else self.address.model or self._model

    @property
    def name(self) -> str:
        """What its answers are filed under."""
        return Address(self.address.name, model=self.model).bank

    @property
    def label(self) -> str:
        """Its address, with the model."""
        return str(Address(self.address.name, self.address.version, self.model, self.address.layer))

    def version(self, layer: int, number: int | str) -> Manifest:
        return self.service.manifest(str(Address(self.address.name, number, self.model, layer)))

    def layers(self) -> list[int]:
        """Those at which it has versions. Each has numbers of its own."""
        found, after = list[int](), ""
        while first := self.service.versions(self.model, name=self.address.name, after=after, limit=1):
            found.append(first[0].layer)
            after = str(Address(self.address.name, _LAST_NUMBER, self.model, found[-1]))
        return found

    def versions(self, layer: int, before: int, count: int) -> list[Manifest]:
        """The `count` newest below the number `before`, newest first. It reads few more, however many there are."""
        span = count
        while True:
            start = max(before - span - 1, 0)
            after = str(Address(self.address.name, start, self.model, layer))
            found = self.service.versions(self.model, name=self.address.name, after=after, limit=span)
            found = [each for each in found if each.layer == layer and each.version < before]
            if len(found) >= count or not start:
                return found[::-1][:count]
            span *= 4  # some were deleted

    def parent(self, version: Manifest) -> Manifest | None:
        """None if it has none, or that was deleted or is in another bank."""
        ours = version.parent and Address.parse(version.parent).name == version.name
        return self._find(version.parent) if ours and Address.parse(version.parent).model == version.model else None

    def fixes(self) -> list[Fix]:
        """Those of the live version."""
        return self.fixes_of(self.live) if self.live else []

    def fixes_of(self, version: Manifest) -> list[Fix]:
        """They are remembered for all tokens, since only one that may read a version can have its manifest."""
        if (fixes := _remembered.get(key := (version.address, version.content_hash))) is None:
            fixes = list_fixes(self.service, version.address)
        with _remembering:
            _remembered.pop(key, None)
            _remembered[key] = fixes
            if len(_remembered) > _MOST_REMEMBERED:
                del _remembered[next(iter(_remembered))]
        return fixes

    def fix(self, id: str) -> Fix | None:
        return next((each for each in self.fixes() if each.id == id), None)

    def changes(self, old: Manifest | None, new: Manifest) -> list[FixChange]:
        before, after = ({each.id: each for each in self.fixes_of(side)} if side else {} for side in (old, new))
        ids = [id for id in before | after if before.get(id) != after.get(id)]
        return changes_between(*([side[id] for id in ids if id in side] for side in (before, after)))

    def _find(self, address: str) -> Manifest | None:
        with suppress(BankNotFound):
            return self.service.manifest(address, model=self._model)
        return None
