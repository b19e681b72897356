"""The bank file: one safetensors file, read and written in parts. docs/formats.md describes it."""

import io
import json
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from rlc_proto.address import resolve_layer
from rlc_proto.contents import BLOCK_BYTES, TENSORS, Audit, Contents, Entries, Part, Piece, guards_of, in_order, pieces
from rlc_proto.errors import InvalidInput, first_line
from rlc_proto.files import replacing
from rlc_proto.manifest import FORMAT as NEWEST_FORMAT
from rlc_proto.manifest import Evidence, Manifest
from rlc_proto.vectors import DTYPES, pack

FORMAT = "rlc-bank"
FORMAT_VERSION = str(NEWEST_FORMAT)
"""A file gets the oldest format that can hold its version, so that older releases read all that they can."""

_FLOATS = {"F32": "float32", "F16": "float16", "BF16": "bfloat16"}
_COLUMNS = {"skills": ("U32", "<u4"), "reach": ("F32", "<f4"), "numbers": ("U64", "<u8")}
_ATTACHMENT = "attachment/"


@contextmanager
def open_bank_file(path: str | Path) -> Iterator[tuple[Manifest, Iterator[Part]]]:
    """Yields the manifest and the content, which is checked as it is read."""
    if not (path := Path(path)).is_file():
        raise InvalidInput(f"{path} is not a file" if path.exists() else f"{path} does not exist")
    try:
        handle = safe_open(path, framework="numpy")
    except (SafetensorError, OSError) as error:
        raise InvalidInput(f"{path} is cut off or is not a safetensors file ({first_line(error)})") from None
    with handle as file:
        with _naming(path):
            manifest = _read_manifest(file)
        yield manifest, _read_parts(path, file, manifest)


def read_bank_file(path: str | Path) -> Contents:
    with open_bank_file(path) as (manifest, parts):
        return Contents.collect(manifest, parts)


def write_bank_file(path: str | Path, manifest: Manifest, parts: Iterable[Part]) -> None:
    """Each tensor is spooled to disk and mapped, so that memory does not grow with the bank."""
    audit, dtype = Audit(manifest), DTYPES[manifest.dtype]
    with replacing(path) as draft, ExitStack() as stack:
        spools: dict[str, IO[bytes]] = {}

        def spool(name: str, data: bytes) -> None:
            if name not in spools:
                spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=draft.parent))
            spools[name].write(data)

        for name in TENSORS:
            spool(name, b"")
        for part in parts:
            audit.add(part)
            if isinstance(part, Piece):
                spool(_ATTACHMENT + part.name, part.data)
                continue
            for name in TENSORS:
                spool(name, getattr(part, name).astype(dtype).tobytes())
            if manifest.skills:
                spool("skills", part.skills.tobytes())
            for name in ("reach", "numbers") if manifest.taught else ():
                spool(name, part.guards[name].tobytes())
            spool("evidence", "".join(e.model_dump_json(exclude_defaults=True) + "\n" for e in part.evidence).encode())

        manifest = audit.finish()
        tensors = {name: _mapped(file) for name, file in spools.items()}
        for name, width in zip(TENSORS, (manifest.key_width, manifest.width, manifest.width), strict=True):
            tensors[name] = tensors[name].view(dtype).reshape(manifest.entries, width)
        tensors |= {name: tensors[name].view(kind) for name, (_, kind) in _COLUMNS.items() if name in tensors}
        if manifest.centre_vector is not None:
            tensors["centre"] = manifest.centre_vector
        metadata = {
            "format": FORMAT,
            "format_version": str(manifest.format),
            "model": manifest.model,
            "layer": str(manifest.layer),
            "num_layers": str(manifest.num_layers),
            "manifest": _described(manifest),
        }
        mode = draft.stat().st_mode
        try:
            save_file(tensors, draft, metadata)
        except SafetensorError as error:
            raise InvalidInput(f"can't write {path}: {first_line(error)}") from None
        draft.chmod(mode)  # safetensors makes its files private, whatever the umask


def _described(manifest: Manifest) -> str:
    """Without the fields of later formats than its own."""
    later: dict[str, Any] = {} if manifest.checked else {"skills": {"__all__": {"checked"}}}
    return manifest.model_dump_json(
        exclude={"centre": True, **later, **({} if manifest.encoder else {"encoder": True})}
    )


def _mapped(file: IO[bytes]) -> Any:
    file.flush()
    return np.memmap(file, dtype=np.uint8, mode="r") if file.tell() else np.empty(0, np.uint8)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None


def _read_manifest(file: Any) -> Manifest:
    metadata = file.metadata() or {}
    if metadata.get("format") != FORMAT:
        raise InvalidInput(f'not a bank file: its metadata lacks format="{FORMAT}"')
    for name in ("format_version", "model", "layer", "num_layers"):
        if name not in metadata:
            raise InvalidInput(f"its metadata lacks {name!r}")
    if metadata["format_version"] not in map(str, range(1, NEWEST_FORMAT + 1)):
        raise InvalidInput(
            f"it has format_version {metadata['format_version']!r}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade rlc-bank"
        )
    try:
        layer, num_layers = int(metadata["layer"]), int(metadata["num_layers"])
    except ValueError:
        raise InvalidInput(
            f"layer {metadata['layer']!r} and num_layers {metadata['num_layers']!r} must be whole numbers"
        ) from None
    try:
        described = dict(json.loads(metadata.get("manifest", "{}")))
    except (ValueError, TypeError, RecursionError):
        raise InvalidInput("its manifest is not a JSON object") from None

    names = file.keys()
    shapes = {name: _shape(file, name, _FLOATS, 2) for name in TENSORS}
    dtypes = {_FLOATS[file.get_slice(name).get_dtype()] for name in TENSORS}
    described.update(
        model=metadata["model"],
        layer=resolve_layer(layer, num_layers),
        num_layers=num_layers,
        entries=shapes["keys"][0],
        width=shapes["process"][1],
        dtype=dtypes.pop() if len(dtypes) == 1 else "float32",
    )
    manifest = Manifest.from_json(json.dumps(described))
    if shapes["keys"][1] != manifest.key_width or not (
        shapes["process"] == shapes["result"] == [manifest.entries, manifest.width]
    ):
        but = f", but for keys of the encoder's width, {manifest.key_width}" * bool(manifest.encoder)
        raise InvalidInput(f"keys, process and result must have one shape{but}, but have {shapes}")
    if metadata["format_version"] != str(manifest.format):
        raise InvalidInput(
            f"it has format_version {metadata['format_version']!r}, but its manifest lists "
            f"{len(manifest.skills)} skills{' and an encoder' * bool(manifest.encoder)}"
            f"{', with checked fixes' * manifest.checked}, "
            f"which makes it format {manifest.format}"
        )
    if "centre" in names:
        _shape(file, "centre", _FLOATS, 1)
        manifest = manifest.replace(centre=pack(file.get_tensor("centre")))
    return manifest


def _shape(file: Any, name: str, dtypes: Iterable[str], rank: int) -> list[int]:
    names = file.keys()
    if name not in names:
        raise InvalidInput(f"it lacks the tensor {name!r}")
    tensor = file.get_slice(name)
    shape: list[int] = tensor.get_shape()
    if tensor.get_dtype() not in dtypes or len(shape) != rank:
        raise InvalidInput(
            f"tensor {name!r} is {tensor.get_dtype()} {shape}; it must have {rank} dimensions of {' or '.join(dtypes)}"
        )
    return shape


def _bytes(file: Any, name: str) -> bytes:
    _shape(file, name, ["U8"], 1)
    data: bytes = file.get_tensor(name).tobytes()
    return data


def _read_parts(path: Path, file: Any, manifest: Manifest) -> Iterator[Part]:
    audit = Audit(manifest)
    with _naming(path):
        for part in _unchecked_parts(file, manifest):
            audit.add(part)
            yield part
    audit.finish()


def _unchecked_parts(file: Any, manifest: Manifest) -> Iterator[Part]:
    names = file.keys()
    attached = [name.removeprefix(_ATTACHMENT) for name in names if name.startswith(_ATTACHMENT)]
    return in_order(
        manifest.replace(attachments=attached),
        _entries(file, manifest),
        lambda name: pieces(name, _bytes(file, _ATTACHMENT + name)),
    )


def _entries(file: Any, manifest: Manifest) -> Iterator[Entries]:
    names = file.keys()
    lines = io.BytesIO(_bytes(file, "evidence")).readlines() if "evidence" in names else []
    if lines and len(lines) != manifest.entries:
        raise InvalidInput(f"there are {manifest.entries} entries but evidence for {len(lines)}")

    def column(name: str, stored: bool) -> Any:
        if not (stored and manifest.entries):
            return np.zeros(manifest.entries, _COLUMNS[name][1])
        if (shape := _shape(file, name, _COLUMNS[name][:1], 1)) != [manifest.entries]:
            raise InvalidInput(f"there are {manifest.entries} entries but {name} for {shape[0]}")
        return file.get_tensor(name)

    skills = column("skills", bool(manifest.skills))
    guards = guards_of(column("reach", manifest.taught), column("numbers", manifest.taught))
    rows = max(1, BLOCK_BYTES // (12 * manifest.width))
    for start in range(0, manifest.entries, rows):
        stop = min(start + rows, manifest.entries)
        keys, process, result = (file.get_slice(name)[start:stop] for name in TENSORS)
        evidence = [Evidence.from_json(line) for line in lines[start:stop]]
        yield from Entries(keys, process, result, evidence, skills[start:stop], guards[start:stop]).blocks()
