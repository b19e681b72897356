"""What a version becomes in another model's namespace. The service and `rlc transfer` both go by this."""

import shlex
from typing import Any

from pydantic import Field

from rlc_proto.address import resolve_layer
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest, Record
from rlc_proto.skills import skill_files

_OF_THE_SOURCE = (
    "validation",
    "validation_lead",
    "lesson_choice",
    "plain_model",
    "layer_losses",
    "uncertainty_threshold",
    "diagnosis",
    "alignment",
    "choice",
)
"""Notes of origin that were measured on one model, and say nothing of another."""
_PROMPTING = "system_prompt", "template_args"


class Target(Record):
    """Where a version is to appear. bank.proto documents each field."""

    model: str
    num_layers: int = Field(default=0, ge=0, lt=2**31)
    width: int = Field(default=0, ge=0, lt=2**31)
    layer: int | None = Field(default=None, ge=-(2**31), lt=2**31)
    name: str = ""
    system_prompt: str | None = None
    origin: dict[str, str] = Field(default_factory=dict)
    template_args: str | None = None


def descendant(source: Manifest, target: Target, method: str, side: Manifest | None = None, **changes: Any) -> Manifest:
    """An unpublished manifest in the target's namespace that records where it came from, and how.

    With a `side`, it has new vectors, for that shape, probe and prompt. Routers then stay behind: they were trained
    on the source model's states and outcomes.
    """
    origin = {name: text for name, text in source.origin.items() if name not in _OF_THE_SOURCE}
    origin |= {**target.origin, "transfer": method, "source": source.address}
    changes |= {"version": 0, "created_at": "", "tags": (), "evaluation": None}
    if side:
        origin.pop("router", None)
        changes |= {name: getattr(side, name) for name in ("num_layers", "layer", "width", "probe", *_PROMPTING)}
        changes |= {"content_hash": "", "dtype": "float32", "shared_from": "", "attachments": skill_files(source)}
    changes |= {name: getattr(target, name) for name in _PROMPTING if getattr(target, name) is not None}
    name = target.name or source.name
    return source.replace(model=target.model, name=name, parent=source.address, origin=origin, **changes)


def shared(source: Manifest, target: Target) -> Manifest:
    """The manifest of a direct share: the same content, by default at the same distance from the output.

    A version with an encoder begins at the same share of the depth instead, so that it still corrects every block.
    """
    check_width(source, target.width, target.model)
    if not target.num_layers:
        raise InvalidInput(f"the depth of {target.model} is not known here; give its number of blocks, --num-layers")
    distance = source.num_layers - source.layer
    if source.encoder:
        distance = target.num_layers - source.layer * target.num_layers // source.num_layers
    if target.layer is None and distance > target.num_layers:
        raise InvalidInput(
            f"bank {source.address} lies {distance} blocks from the output, and {target.model} has only "
            f"{target.num_layers}; give a --layer, or run {_command(source, target.model)}"
        )
    layer = resolve_layer(-distance if target.layer is None else target.layer, target.num_layers)
    if (target.model, layer) == (source.model, source.layer):
        raise InvalidInput(f"bank {source.address} is in the namespace {target.model}/{layer} already")
    built_for = source.shared_from or source.address
    return descendant(source, target, "direct", num_layers=target.num_layers, layer=layer, shared_from=built_for)


def check_width(source: Manifest, width: int, model: str) -> None:
    """A width of zero is one that is not known."""
    if width not in (0, source.width):
        raise InvalidInput(
            f"bank {source.address} has width {source.width} and {model} has {width}, so it can't be shared as it is; "
            f"run {_command(source, model)}, which aligns or replays it"
        )


def _command(source: Manifest, model: str) -> str:
    return f"`rlc transfer {shlex.quote(source.address)} --to {shlex.quote(model)}`"
