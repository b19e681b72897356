"""What a tag, or "latest", means among all of a model's layers, and how two versions are related."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from itertools import zip_longest

from rlc_client.banks.client import BankClient
from rlc_proto.address import LATEST, Address
from rlc_proto.errors import BankNotFound, Conflict, RlcError
from rlc_proto.manifest import Manifest

_log = logging.getLogger(__name__)


def label_of(model: str, name: str, label: str) -> Address:
    """A label of a model's bank, at whichever layer it was set last."""
    return Address(name, label, model)


def holder_of(service: BankClient, label: Address) -> Manifest | None:
    """The version that the label means now."""
    with suppress(BankNotFound):
        if label.layer is not None or service.resolves_layers:
            return service.manifest(str(label))
        versions = [each for each in service.versions(label.model or "") if each.name == label.name]
        holders = [each for each in versions if label.version in (LATEST, *each.tags)]
        return max(holders, key=lambda each: (each.created_at, each.version), default=None)
    return None


def address_of(manifest: Manifest | None) -> str:
    return manifest.address if manifest else "nothing"


def condition(service: BankClient, label: Address, holder: Manifest | None, made: Manifest) -> dict[str, int]:
    """The `expect` with which `made` is published only if the label still means `holder`.

    It is empty for a label of another bank, which the service can't check in the same step.
    """
    if (label.model, label.name) != (made.model, made.name):
        return {}
    layer, number = (holder.layer, holder.version) if holder else (made.layer, 0)
    if label.layer is None and service.resolves_layers:
        return {f"{layer}/{label.version}": number}
    return {str(label.version): number} if made.layer == layer and label.layer in (None, layer) else {}


def move_tag(service: BankClient, version: Manifest, tag: str, holder: Manifest | None) -> Manifest:
    """Points the tag at `version`. Raises Conflict unless the tag still means `holder`."""
    here = holder_of(service, Address(version.name, tag, version.model, version.layer))
    now = holder_of(service, label_of(version.model, version.name, tag))
    if address_of(now) != address_of(holder):
        raise Conflict(f"tag {tag} was moved from {address_of(holder)} to {address_of(now)} in the meantime")
    expected = holder if holder and holder.layer == version.layer else here
    tagged = service.set_tag(version.address, tag, expect=expected.version if expected else 0)
    tell_layer(tag, holder, tagged)
    return tagged


def tell_layer(tag: str, old: Manifest | None, new: Manifest) -> None:
    """Warns if a tag has moved to another layer."""
    if old and old.layer != new.layer:
        _log.warning(
            "warning: %s:%s has moved from layer %d to %d. Hosts that have the layer in their address, or that run "
            "an earlier release, stay on %s",
            *(new.name, tag, old.layer, new.layer, old.address),
        )


def common_ancestor(service: BankClient, first: Manifest, second: Manifest) -> Manifest | None:
    """The nearest version that both come from, which may be either of them. A deleted version ends a line."""
    met: set[str] = set()
    for pair in zip_longest(_line(service, first), _line(service, second)):
        for each in filter(None, pair):
            if each.address in met:
                return each
            met.add(each.address)
    return None


def descends(service: BankClient, version: Manifest, ancestor: Manifest) -> bool:
    return address_of(common_ancestor(service, version, ancestor)) == ancestor.address


def _line(service: BankClient, version: Manifest) -> Iterator[Manifest]:
    """A version and its ancestors. An imported file names a parent in another service, so that may be a stranger."""
    met = {version.address}
    yield version
    while version.parent and version.parent not in met:
        try:
            version = service.manifest(version.parent)
        except RlcError as error:
            if isinstance(error, ConnectionError):
                raise
            return
        if version.address in met:
            return
        met.add(version.address)
        yield version
