"""A local copy of each bank's last download, so that the next one fetches only what differs."""

import dataclasses
import hashlib
import logging
from contextlib import suppress
from pathlib import Path

import numpy as np

from rlc_client.banks.bank import RemoteBank
from rlc_client.banks.connection import Connection
from rlc_client.banks.differences import fetch_entries, fetch_outline
from rlc_proto.bankfile import read_bank_file, write_bank_file
from rlc_proto.contents import Audit, Contents, Entries, pieces
from rlc_proto.differences import DigestIndex, entry_digests, piece_digest
from rlc_proto.errors import DamagedBank, InvalidInput, RlcError

_WORTH_A_COPY_BYTES = 4 << 20

_log = logging.getLogger(__name__)


class Downloads:
    """One bank file for each bank, in `folder`. Any of them may be deleted at any time."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def download(self, connection: Connection, bank: RemoteBank) -> Contents:
        """Whatever the copy holds, the result has the version's content hash."""
        manifest, copy, contents = bank.manifest, None, None
        path = self._folder / f"{hashlib.sha256(bank.address.rpartition(':')[0].encode()).hexdigest()[:32]}.safetensors"
        with suppress(DamagedBank, InvalidInput):  # there is no copy, or it is of no use
            contents = _brought_up_to_date(copy := read_bank_file(path), connection, bank)
        contents = contents or bank.download()
        if copy and copy.manifest.content_hash == manifest.content_hash:
            return contents
        try:
            path.unlink(missing_ok=True)
            if manifest.cached_bytes + sum(map(len, contents.attachments.values())) >= _WORTH_A_COPY_BYTES:
                self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                write_bank_file(path, contents.manifest, contents.parts())
        except (OSError, RlcError) as error:
            _log.warning("warning: no copy of %s is kept for the next download: %s", bank.address, error)
        return contents

    def clear(self) -> None:
        for path in self._folder.glob("?" * 32 + ".safetensors"):
            path.unlink(missing_ok=True)


def _brought_up_to_date(copy: Contents, connection: Connection, bank: RemoteBank) -> Contents | None:
    manifest = bank.manifest
    if copy.manifest.content_hash == manifest.content_hash:
        return Contents(manifest, copy.entries, copy.attachments)
    if not (outline := fetch_outline(connection, [bank.address], copy.manifest)):
        return None
    rows = DigestIndex(entry_digests(copy.entries)).find(outline.digests)
    missing = np.flatnonzero(rows < 0)
    if 2 * len(missing) > len(rows):
        return None
    rows[missing] = len(copy.entries) + np.arange(len(missing))
    both = Entries.join([copy.entries, *fetch_entries(connection, manifest, missing.tolist())], manifest.width)
    known = {tuple(piece_digest(piece.data) for piece in pieces("", data)): data for data in copy.attachments.values()}
    files = {name: known.get(tuple(digests)) or bank.attachment(name) for name, digests in outline.files.items()}
    contents, audit = (
        Contents(manifest, dataclasses.replace(both.take(rows), skills=outline.skills), files),
        Audit(manifest),
    )
    for part in contents.parts():
        audit.add(part)
    audit.finish()
    return contents
