"""Loads the versions that tags point at before hosts ask for them, on whichever replica the tags were moved."""

import asyncio
import logging
import time

from rlc_bank.catalog import Catalog
from rlc_bank.records import Version
from rlc_bank.retriever import Retriever
from rlc_proto.errors import RlcError

_LOOK_SECONDS = 2.0
_LOOKING_SHARE = 0.02
"""Of the time, at most this goes to reading the catalog."""
_AGAIN_SECONDS = 60.0

_log = logging.getLogger(__name__)


async def preload_tagged(catalog: Catalog, retriever: Retriever) -> None:
    """One at a time, the latest move first. None takes the room of another tagged version, or of one in use."""
    tried: dict[str, float] = {}
    while True:
        started, pause = time.monotonic(), _LOOK_SECONDS
        try:
            versions = await asyncio.to_thread(_tagged, catalog)
            pause = max(pause, min(_AGAIN_SECONDS, (time.monotonic() - started) / _LOOKING_SHARE))
            contents = {version.content_id for version in versions}
            tried = {key: at for key, at in tried.items() if key in contents and started - at < _AGAIN_SECONDS}
            for version in versions:
                if version.content_id not in tried and version not in retriever.cache:
                    tried[version.content_id] = started
                    manifest = await asyncio.to_thread(catalog.manifest, version)
                    await retriever.cache.preload(version, manifest, contents)
        except RlcError as error:
            _log.debug("no preloading", extra={"fields": {"cause": str(error)}})
        await asyncio.sleep(pause)


def _tagged(catalog: Catalog) -> list[Version]:
    found = [
        (moves[-1].moved_at, bank.versions[moves[-1].version])
        for bank in catalog.banks(lambda _model, _layer: True)
        for moves in bank.moves.values()
        if moves[-1].version in bank.live
    ]
    return [version for _, version in sorted(found, key=lambda each: each[0], reverse=True)]
