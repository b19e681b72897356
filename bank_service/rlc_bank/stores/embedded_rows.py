"""Rows in a data folder. Each kind has a shard in a process of its own, which `edge_rows.py` runs.

Qdrant Edge holds Python's interpreter lock while it flushes or builds an index, which takes up to seconds. In this
process, every host's lookups would wait for that.
"""

import base64
import dataclasses
import json
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rlc_bank.stores.points import point_id
from rlc_bank.stores.rows import GRAPH, SEARCH_BREADTH, Fields, Schema, Where
from rlc_proto.errors import RlcError, ServiceUnavailable
from rlc_proto.vectors import Floats, pack

_CLOSING_SECONDS = 30


class EmbeddedRows:
    """`require_space` raises unless the disk has room for so many bytes. `fault` explains an error of the engine's."""

    def __init__(
        self, folder: Path, schema: Schema, require_space: Callable[[int], None], fault: Callable[[Exception], RlcError]
    ) -> None:
        self._folder, self._schema = folder, schema
        self._require_space, self._fault = require_space, fault
        self._lock, self._closed = threading.Lock(), False
        self._process: subprocess.Popen[bytes] | None = None

    def put(self, rows: Mapping[str, Fields], vectors: Floats | None = None) -> None:
        if rows:
            self._require_space(0)
            self._call("put", ids=[*map(point_id, rows)], payloads=[*rows.values()], vectors=_packed(vectors))

    def update(self, key: str, fields: Fields) -> None:
        self._require_space(0)
        self._call("update", id=point_id(key), fields=fields)

    def get(self, keys: Sequence[str]) -> list[Fields | None]:
        found = self._call("get", ids=(ids := [*map(point_id, keys)])) or {}
        return [found.get(id) for id in ids]

    def ordered(self, where: Where, limit: int, oldest_first: bool = False) -> list[Fields]:
        return self._call("ordered", where=dataclasses.asdict(where), limit=limit, oldest_first=oldest_first) or []

    def nearest(self, vectors: Floats, where: Where, limit: int) -> list[list[tuple[Fields, float]]]:
        asked = {"where": dataclasses.asdict(where), "limit": limit, "breadth": SEARCH_BREADTH}
        found = self._call("nearest", vectors=_packed(vectors), **asked)
        return [[*map(tuple, hits)] for hits in found or [[]] * len(vectors)]

    def count(self) -> int:
        return self._call("count") or 0

    def remove(self, keys: Sequence[str]) -> None:
        if keys:
            self._call("remove", ids=[*map(point_id, keys)])

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._stop()

    def _call(self, method: str, **arguments: Any) -> Any:
        """None if nothing was ever put. After a failure, the next call starts a new process."""
        request = json.dumps([method, arguments]).encode() + b"\n"
        with self._lock:
            if self._closed:
                raise ServiceUnavailable("the bank service is shutting down")
            if self._process and self._process.poll() is not None:
                self._stop()
            if not self._process and method != "put" and not self._folder.exists():
                return None
            process = self._process = self._process or self._start()
            assert process.stdin and process.stdout
            with suppress(BrokenPipeError):
                process.stdin.write(request)
                process.stdin.flush()
                if (line := process.stdout.readline()).endswith(b"\n"):
                    return json.loads(line)
            raise self._fault(Exception(self._stop()))

    def _start(self) -> "subprocess.Popen[bytes]":
        settings = json.dumps({**dataclasses.asdict(self._schema), "graph": GRAPH})
        command = [sys.executable, "-P", str(Path(__file__).with_name("edge_rows.py")), str(self._folder), settings]
        pipe = subprocess.PIPE  # in a group of its own, since Ctrl-C at the terminal is for the service
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, process_group=0)

    def _stop(self) -> str:
        """Returns the last thing that the process complained of."""
        process, self._process = self._process, None
        if not process:
            return ""
        try:
            said = process.communicate(timeout=_CLOSING_SECONDS)[1]
        except subprocess.TimeoutExpired:
            process.kill()
            said = process.communicate()[1]
        complaint = said.decode(errors="replace").strip().rpartition("\n")[2]
        return complaint or f"the process of its {self._schema.name} ended with status {process.returncode}"


def _packed(vectors: Floats | None) -> str:
    return "" if vectors is None else base64.b64encode(pack(vectors)).decode()
