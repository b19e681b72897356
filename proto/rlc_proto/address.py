"""Addresses: `Qwen/Qwen2.5-14B-Instruct/44/math:3` is version 3 of bank `math`, at block 44 of that model."""

import re
from dataclasses import dataclass

from rlc_proto.errors import InvalidInput
from rlc_proto.limits import MAX_MODEL_LENGTH, MAX_NAME_LENGTH

LATEST = "latest"
ANY_LAYER = "any"
"""In place of a layer: the one at which the model's tag was set last, or which has its newest version."""

_WORD = re.compile(rf"[A-Za-z0-9_][A-Za-z0-9._-]{{0,{MAX_NAME_LENGTH - 1}}}")
_NUMBER = re.compile(r"[0-9]{1,9}")


@dataclass(frozen=True)
class Address:
    """`model` and `layer` are None in the short form, `NAME[:VERSION]`. In `MODEL/any/NAME`, only `layer` is."""

    name: str
    version: int | str = LATEST
    model: str | None = None
    layer: int | None = None

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Reads from the right, because a model's name may hold slashes."""
        namespace, slash, last = text.rpartition("/")
        name, colon, label = last.partition(":")
        check_name(name)
        version: int | str = LATEST
        if colon and label != LATEST:
            version = int(label) if _NUMBER.fullmatch(label) else check_tag(label)
        if not slash:
            return cls(name, version)
        model, _, layer = namespace.rpartition("/")
        if model and layer == ANY_LAYER:
            return cls(name, version, check_model(model))
        if not model or not _NUMBER.fullmatch(layer):
            raise InvalidInput(
                f"address {text[:400]!r} is neither NAME[:VERSION] nor MODEL/LAYER/NAME[:VERSION], "
                f"with LAYER a block number from 0, or {ANY_LAYER!r}"
            )
        return cls(name, version, check_model(model), int(layer))

    @property
    def bank(self) -> str:
        """The address without its version."""
        layer = ANY_LAYER if self.layer is None else self.layer
        return self.name if self.model is None else f"{self.model}/{layer}/{self.name}"

    def __str__(self) -> str:
        return f"{self.bank}:{self.version}"


def listing_position(address: str) -> tuple[str, int, str, int]:
    """Where a full numbered address stands in the order in which versions are listed. Empty is before the first."""
    if not address:
        return "", 0, "", 0
    parsed = Address.parse(address)
    if parsed.model is None or parsed.layer is None or not isinstance(parsed.version, int):
        raise InvalidInput(f"a listing starts after a full address, MODEL/LAYER/NAME:NUMBER, not {address[:400]!r}")
    return parsed.model, parsed.layer, parsed.name, parsed.version


def check_name(name: str, what: str = "bank name") -> str:
    if not _WORD.fullmatch(name):
        raise InvalidInput(
            f"{what} {name[:200]!r} must be 1 to {MAX_NAME_LENGTH} letters, digits, '.', '_' or '-', "
            "and start with neither '.' nor '-'"
        )
    return name


def check_tag(tag: str) -> str:
    if check_name(tag, "tag").isdigit() or tag == LATEST:
        raise InvalidInput(f"tag {tag!r} is reserved: numbers name versions, and {LATEST!r} the newest of them")
    return tag


def check_model(model: str) -> str:
    if not 0 < len(model) <= MAX_MODEL_LENGTH or not model.isprintable() or model != model.strip():
        raise InvalidInput(
            f"model name {model[:300]!r} must be 1 to {MAX_MODEL_LENGTH} printable characters, "
            "with no space at its ends"
        )
    return model


def check_attachment_name(name: str) -> str:
    """Hosts write attachments to disk under these names, so none may climb out of a folder."""
    for segment in name.split("/", maxsplit=7):
        check_name(segment, "attachment name")
    return name


def resolve_layer(layer: int, num_layers: int) -> int:
    """The zero-based block; -4 is the fourth from the end."""
    if not -num_layers <= layer < num_layers:
        raise InvalidInput(f"layer {layer} is outside a model of {num_layers} blocks")
    return layer % num_layers
