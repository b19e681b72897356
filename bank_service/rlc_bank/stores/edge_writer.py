"""Writes one version's shard, in a process of its own: Qdrant Edge holds the GIL, and lookups must not wait.

Arguments: the service's process id, folder, vectors' widths as JSON. Standard input: for each block, a JSON line
{"ids", "payloads", "vectors"} and then each listed vector's float32 rows; after the last block, an empty line.
"""

import json
import os
import shutil
import sys

import qdrant_edge as edge


def write(folder: str, widths: dict[str, int]) -> None:
    layout = {
        name: edge.EdgeVectorParams(size, edge.Distance.Dot, memory=edge.Memory.Cold) for name, size in widths.items()
    }
    # No log ahead: the version is not in the catalog until this process has flushed and succeeded.
    shard = edge.EdgeShard.create(folder, edge.EdgeConfig(vectors=layout, wal_enabled=False, max_search_threads=1))
    source = sys.stdin.buffer
    while (line := source.readline()) != b"\n":
        block = json.loads(line)
        size = 4 * len(block["ids"])
        columns = {name: memoryview(source.read(size * widths[name])).cast("f") for name in block["vectors"]}
        points = []
        for row, (number, payload) in enumerate(zip(block["ids"], block["payloads"], strict=True)):
            vectors = {name: list(c[row * widths[name] : (row + 1) * widths[name]]) for name, c in columns.items()}
            points.append(edge.Point(number, {**vectors}, payload))
        shard.update(edge.UpdateOperation.upsert_points(points))
    shard.flush()
    shard.close()


def main() -> None:
    if sys.platform != "win32":
        os.nice(5)  # behind lookups, but not starved by them
    service, folder, widths = sys.argv[1:]
    try:
        write(folder, json.loads(widths))
    finally:
        if os.getppid() != int(service):  # it was killed, and its successor's sweep may have come too early
            shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main()
