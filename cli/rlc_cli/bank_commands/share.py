"""`rlc-bank share`: a version in another model's namespace, with neither torch nor weights."""

import json
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rlc_cli.options.place import Place, described, place_options
from rlc_cli.options.tags import drop_fixes_option, tags_option
from rlc_cli.shell import json_option, note, report

if TYPE_CHECKING:
    from rlc_client import BankClient
    from rlc_proto.manifest import Manifest

_SIZE = click.IntRange(1, 2**31 - 1)


@click.command()
@click.argument("address")
@click.option("--to", "model", required=True, metavar="MODEL", help="The target's name, or its folder.")
@click.option("--num-layers", type=_SIZE, help="Its depth, unless its config.json, the map or its other banks tell.")
@click.option("--width", type=_SIZE, help="Its width, likewise. If nothing tells, hosts check it.")
@click.option("--layer", type=int, help="The block. Default: as far from the output as in the source.")
@click.option("--map", "map_file", type=click.Path(path_type=Path), help="From `rlc transfer --save-map`.")
@click.option("--name", help="The bank's name there. Default: the same.")
@tags_option
@drop_fixes_option
@place_options
@json_option
def share(
    address: str,
    model: str,
    num_layers: int | None,
    width: int | None,
    layer: int | None,
    map_file: Path | None,
    name: str | None,
    tags: tuple[str, ...],
    drop_fixes: bool,
    place: Place,
    as_json: bool,
) -> None:
    """Make a version appear in another model's namespace: as it is, without a copy, or through a map."""
    from rlc_builder.releasing.release import Release
    from rlc_proto import tensorfile
    from rlc_proto.sharing import Target, check_width
    from rlc_proto.statemap import StateMap

    model_name, depth, wide = _identify(model)
    for flag, given, found in (("--num-layers", num_layers, depth), ("--width", width, wide)):
        if given and found and given != found:
            raise click.UsageError(f"{flag} is {given}, but the config.json of {model_name} says {found}")
    target = Target.of(
        model=model_name, num_layers=num_layers or depth, width=width or wide, layer=layer, name=name or ""
    )
    mapping = tensorfile.read(map_file, StateMap.from_bytes) if map_file else None
    with place.connect() as service:
        release = Release.begin(service, address, name, tags, to_model=model_name, drop_fixes=drop_fixes)
        source = release.parent
        assert source
        if mapping is None:  # as the service does, but its advice can't name a folder
            check_width(source, target.width, model)
        manifest = release.adopt(service, service.share(source.address, target, state_map=mapping))
        if mapping is None:
            note("No weights were read, so nothing shows that the two models' states line up; `rlc transfer` tells.")
        elif mapping.header.source.content_hash != source.content_hash:
            note(f"warning: the map's threshold was calibrated on other content, {mapping.header.source.address}")
        note_side_effects(service, source, manifest)
    report(as_json, described(manifest), manifest.address)


def note_side_effects(service: "BankClient", source: "Manifest", made: "Manifest") -> None:
    if any(name.startswith("router/") for name in source.attachments):
        fate = "came along" if made.shared_from else "stayed behind"
        note(f"warning: the router, trained on {source.model}, {fate}; `rlc router` trains one for {made.model}")
    if made.model != source.model and made.name == source.name:
        note(
            f"Several models have a bank {made.name}. A command with a --model finds its own; "
            f"give any other the model too, as in {made.model}/any/{made.name}."
        )


def _identify(model: str) -> tuple[str, int, int]:
    """(name, depth, width), with zero for what is not known. A path is named as `rlc` names it."""
    path = Path(model).expanduser()
    if path.suffix == ".gguf":
        return path.resolve().stem, 0, 0
    if path.is_dir() and (path / "config.json").is_file():
        return path.resolve().name, *_shape(path / "config.json")
    if model.startswith((".", "/", "~")):
        raise click.ClickException(f"{path / 'config.json'} does not exist; give the model's folder, or its name")
    with suppress(ImportError, ValueError):  # the plain install has no hub cache, and not every name is a hub id
        from huggingface_hub import try_to_load_from_cache

        if isinstance(cached := try_to_load_from_cache(model, "config.json"), str):
            return model, *_shape(Path(cached))
    return model, 0, 0


def _shape(config: Path) -> tuple[int, int]:
    try:
        fields = json.loads(config.read_bytes())
        fields = fields.get("text_config") or fields
        return int(fields.get("num_hidden_layers", 0)), int(fields.get("hidden_size", 0))
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise click.ClickException(f"{config} is not a model's configuration: {error}") from None


COMMANDS = (share,)
