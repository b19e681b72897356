"""Choosing the version that an upload is compared with."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress

from rlc_bank.cache import IndexCache
from rlc_bank.catalog import Catalog
from rlc_bank.records import Version
from rlc_bank.uploads import Base, BaseGone
from rlc_proto.differences import likely_bases
from rlc_proto.errors import AccessDenied, BankNotFound, DamagedBank, InvalidInput
from rlc_proto.manifest import Manifest
from rlc_proto.v1 import bank_pb2 as pb

_DIGESTS_A_MESSAGE = 1 << 16


class Bases:
    """`resolve` finds a version that the caller may read."""

    def __init__(self, catalog: Catalog, cache: IndexCache, resolve: Callable[[str], Awaitable[Version]]) -> None:
        self._catalog, self._cache, self._resolve = catalog, cache, resolve

    async def of_upload(self, manifest: Manifest, header: pb.UploadHeader) -> Base | None:
        for address in [header.base] if header.base else likely_bases(manifest, header.tags):
            with suppress(AccessDenied, BankNotFound, InvalidInput):  # a parent may be any text
                # The entries that an upload only refers to are hashed, which is far quicker from memory.
                base = await self.at(address, manifest.width, manifest.key_width, load=bool(header.base))
                if not header.base or base.version.content_hash == header.base_hash:
                    return base
        if header.base:
            raise BaseGone(header.base)
        return None

    async def at(self, address: str, width: int, key_width: int, load: bool = False) -> Base:
        """BankNotFound also if the version has other widths, or is damaged."""
        catalog, version = self._catalog, await self._resolve(address)
        with suppress(DamagedBank):
            manifest = await asyncio.to_thread(catalog.manifest, version)
            fits = (manifest.width, manifest.key_width) == (width, key_width)
            if fits and not await asyncio.to_thread(catalog.is_damaged, version):
                load = load or await asyncio.to_thread(catalog.outlines.needs_vectors, version)
                vectors = await self._cache.vectors(version, manifest, load) or catalog.outlines.stored(version)
                return Base(version, await asyncio.to_thread(catalog.outlines.get, version, vectors), vectors)
        raise BankNotFound(f"version {version.address} has other widths than {width} and {key_width}, or is damaged")


def outline_messages(base: Base) -> Iterator[pb.GetOutlineResponse]:
    version, outline = base.version, base.outline
    files = {name: b"".join(bytes.fromhex(each.digest) for each in file.pieces) for name, file in outline.files.items()}
    for start in range(0, len(outline.rows) or 1, _DIGESTS_A_MESSAGE):
        part = slice(start, start + _DIGESTS_A_MESSAGE)
        yield pb.GetOutlineResponse(
            address=version.address,
            content_hash=version.content_hash,
            digests=b"".join(row.digest for row in outline.rows[part]),
            skills=outline.skills[part].tolist(),
            attachments=None if start else files,
        )
