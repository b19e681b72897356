"""Two or more versions side by side: what differs, and their union. Both stream, keeping a digest an entry."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from rlc_client.banks.bank import Bank
from rlc_client.banks.client import BankClient
from rlc_proto.contents import Entries, Part, Piece, pieces
from rlc_proto.errors import InvalidInput
from rlc_proto.fixes import Fix, FixChange, changes_between, fixes_in, record_of, subject_of
from rlc_proto.manifest import Manifest
from rlc_proto.merging import rescaling, unite_skills
from rlc_proto.skills import skill_files

_BOOKKEEPING = {"name", "version", "created_at", "content_hash", "entries", "tags", "parent", "origin", "evaluation"}


@dataclass(frozen=True)
class Difference:
    """An entry is `changed` if its key stays while its values or evidence do not. `fields` holds (old, new)."""

    old: str
    new: str
    identical: bool
    unchanged: int
    changed: int
    added: int
    removed: int
    fields: dict[str, tuple[Any, Any]]


def diff(service: BankClient, old: str, new: str) -> Difference:
    before, after = service.manifest(old), service.manifest(new)
    (first, was), (second, now) = _survey(service, before), _survey(service, after)
    gone, come = (Counter(key for key, _ in only.elements()) for only in (first - second, second - first))
    changed = (gone & come).total()
    fields = {name: (was.get(name), now.get(name)) for name in was | now if was.get(name) != now.get(name)}
    identical = before.content_hash == after.content_hash and not fields
    counts = (first & second).total(), changed, come.total() - changed, gone.total() - changed
    return Difference(before.address, after.address, identical, *counts, fields)


def merge(service: BankClient, addresses: Sequence[str], name: str, *, tags: Sequence[str] = ()) -> Manifest:
    """Publishes every distinct entry of these versions under the first one's settings, centre and prompt.

    The others' values are scaled so that they act as strongly as they did. Each skill stays whole, with its own
    metric, terms and threshold. Routers are left behind: each was trained on its own bank's outcomes. Of checked
    fixes with one id or one wording, the earlier version's stays.
    """
    manifests = [service.manifest(address) for address in addresses]
    first = manifests[0]
    for other in manifests:
        if (other.encoder or first.encoder) and other.key_space[1] != first.key_space[1]:
            keyed, unlike = (first, other) if first.encoder else (other, first)
            assert keyed.encoder
            raise InvalidInput(
                f"can't merge {keyed.address}, whose keys come from the encoder {keyed.encoder.name}, and "
                f"{unlike.address}, which has keys of another kind; first run "
                f"`rlc tune --recipe best --encoder {keyed.encoder.name}` on that one"
            )
        if (other.model, other.layer, other.num_layers, other.width) != (
            first.model,
            first.layer,
            first.num_layers,
            first.width,
        ):
            raise InvalidInput(
                f"can't merge {first.address} (width {first.width}) and {other.address} (width {other.width}): "
                "they must have one model, layer and width"
            )
        if bool(other.skills) != bool(first.skills) and not first.encoder:
            stepwise, skilled = sorted((first, other), key=lambda each: each.format)
            raise InvalidInput(
                f"can't merge {skilled.address}, which has skills, and {stepwise.address}, which has keys of another "
                f"kind; first run `rlc tune --recipe skills --layer {first.layer}` on that one"
            )
    banks = [service.open(manifest.address) for manifest in manifests]
    union = unite_skills(manifests, lambda version, file: banks[version].attachment(file)) if first.skills else None

    def fresh_entries() -> Iterator[Entries]:
        seen: set[tuple[bytes, bytes]] = set()
        owners: dict[str, int] = {}
        for version, manifest in enumerate(manifests):
            for block in _blocks(service, manifest):
                moved = union.entries(version, block) if union else _rescaled(block, manifest, first)
                fresh = []
                for row, digests in enumerate(_digests(moved)):
                    if digests not in seen and _is_first_fix(moved, row, version, owners):
                        seen.add(digests)
                        fresh.append(row)
                yield moved.take(fresh)

    def parts() -> Iterator[Part]:
        for file, data in union.files.items() if union else ():
            yield from pieces(file, data)
        yield from fresh_entries()

    merged = first.replace(
        name=name,
        entries=sum(map(len, fresh_entries())),
        content_hash="",
        dtype="float32",
        evaluation=None,
        parent=first.address,
        origin={"merged": ", ".join(manifest.address for manifest in manifests)},
        **union.fields if union else {},
    )
    return service.upload(merged, parts, tags=tags)


def _is_first_fix(block: Entries, row: int, version: int, owners: dict[str, int]) -> bool:
    """False for a checked wording whose fix or question an earlier version has. `owners` notes who has which."""
    if not (item := block.evidence[row]).fix:
        return True
    digest = int(block.guards["numbers"][row])
    names = f"id {record_of(item).id}", f"wording {subject_of(item, digest) or digest}"
    return all(owners.setdefault(name, version) == version for name in names)


def fixes_of(bank: Bank) -> list[Fix]:
    """Only its taught entries are fetched."""
    if not (taught := [number for number, skill in enumerate(bank.manifest.skills) if skill.taught]):
        return []
    numbers, entries = bank.entries_of(taught)
    return fixes_in(bank.manifest, entries, numbers)


def diff_fixes(service: BankClient, old: str, new: str) -> list[FixChange]:
    """The fixes that were added, removed or edited between two versions."""
    return changes_between(fixes_of(service.open(old)), fixes_of(service.open(new)))


def _survey(service: BankClient, manifest: Manifest) -> tuple[Counter[tuple[bytes, bytes]], dict[str, Any]]:
    """Its entries' digests, and its fields, with a digest for each file of its skills."""
    entries: Counter[tuple[bytes, bytes]] = Counter()
    files = {name: hashlib.sha256() for name in skill_files(manifest)}
    with service.streaming(manifest.address) as (_, parts):
        for part in parts:
            if not isinstance(part, Piece):
                entries.update(_digests(part))
            elif part.name in files:
                files[part.name].update(part.data)
    return entries, _flat(manifest) | {name: digest.hexdigest()[:12] for name, digest in files.items()}


def _blocks(service: BankClient, manifest: Manifest) -> Iterator[Entries]:
    with service.streaming(manifest.address) as (_, parts):
        yield from (part for part in parts if isinstance(part, Entries))


def _digests(block: Entries) -> Iterator[tuple[bytes, bytes]]:
    """For each entry, one of its key and one of the rest."""
    columns = block.keys, block.process, block.result, block.skills, block.guards, block.evidence
    for key, *values, evidence in zip(*columns, strict=True):
        rest = b"".join(each.tobytes() for each in values) + evidence.model_dump_json().encode()
        yield hashlib.sha256(key.tobytes()).digest(), hashlib.sha256(rest).digest()


def _rescaled(block: Entries, own: Manifest, wanted: Manifest) -> Entries:
    process, result = rescaling(own.settings, wanted.settings)
    return Entries(block.keys, block.process * process, block.result * result, block.evidence)


def _flat(manifest: Manifest) -> dict[str, Any]:
    fields = manifest.model_dump(exclude={*_BOOKKEEPING, "settings", "probe", "centre"})
    for name, data in (("centre", manifest.centre), ("probe", manifest.probe.states if manifest.probe else b"")):
        fields[name] = hashlib.sha256(data).hexdigest()[:12] if data else None
    return {**fields, **manifest.settings.model_dump()}
