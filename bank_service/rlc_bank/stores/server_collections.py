"""Making the collections on a Qdrant server, and checking that they have enough copies."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from qdrant_client import QdrantClient, models
from qdrant_client.http.exceptions import UnexpectedResponse

from rlc_bank.stores.nodes import Node, Nodes
from rlc_proto.errors import RlcError, ServiceUnavailable


@dataclass(frozen=True)
class Layout:
    """How new collections are made. Existing ones keep what they were made with."""

    prefix: str = "rlc"
    shards: int = 1
    replicas: int = 1


def ensure(
    nodes: Nodes, layout: Layout, collection: str, vectors: dict[str, models.VectorParams], tenant: str, shards: int
) -> None:
    """Makes the collection and its index on the field `tenant`, unless they exist."""
    index = models.KeywordIndexParams(type=models.KeywordIndexType.KEYWORD, is_tenant=True)
    # No graph: every search is exact without asking for it, which strict mode may forbid.
    ensure_indexed(nodes, layout, collection, vectors, {tenant: index}, shards, models.HnswConfigDiff(m=0, payload_m=0))


def ensure_indexed(
    nodes: Nodes,
    layout: Layout,
    collection: str,
    vectors: dict[str, models.VectorParams],
    indexes: dict[str, Any],
    shards: int,
    graph: models.HnswConfigDiff,
) -> None:
    """Makes the collection and an index for each of these fields, unless they exist."""

    def unindexed(client: QdrantClient) -> list[str]:
        made = client.get_collection(collection).payload_schema
        return [name for name in indexes if name not in made]

    def ready(client: QdrantClient) -> bool:
        return client.collection_exists(collection) and not unindexed(client)

    def make(node: Node) -> None:
        try:
            if not node.client.collection_exists(collection):
                node.client.create_collection(
                    collection,
                    vectors_config=vectors,
                    hnsw_config=graph,
                    shard_number=shards,
                    replication_factor=layout.replicas,
                    # A majority, so that no two sets of copies can take writes without each other.
                    write_consistency_factor=layout.replicas // 2 + 1,
                )
        except Exception:
            if not node.client.collection_exists(collection):  # or else another replica was quicker
                raise
        for name in unindexed(node.client):
            node.client.create_payload_index(collection, name, indexes[name], wait=True)

    if not nodes.read_small(ready):
        nodes.write(make)


def change(write: Callable[..., models.UpdateResult], *arguments: Any, **options: Any) -> None:
    """Strong ordering sends all writes through one leader, which a conditional write needs on replicated shards."""
    status = write(*arguments, wait=True, ordering=models.WriteOrdering.STRONG, **options).status
    if status != models.UpdateStatus.COMPLETED:  # a wait that times out is still a 200
        raise ServiceUnavailable(f"Qdrant did not finish a write: its status is {status.value}")


def cautions(nodes: Nodes, layout: Layout) -> list[str]:
    """Warnings about collections with too few copies."""

    def of_collections(client: QdrantClient) -> list[str]:
        names, found = [each.name for each in client.get_collections().collections], []
        for name in [n for n in names if n == f"{layout.prefix}_catalog" or n.startswith(f"{layout.prefix}_entries_")]:
            made = client.get_collection(name).config.params
            copies, acknowledging = made.replication_factor or 1, made.write_consistency_factor or 1
            with suppress(UnexpectedResponse, NotImplementedError, ValueError):  # a cluster may have too few nodes
                placed = client.collection_cluster_info(name)
                shards: list[Any] = [*placed.local_shards, *placed.remote_shards]
                copies = min(Counter(each.shard_id for each in shards).values())
            if copies < layout.replicas:
                found.append(f"{name} has {copies} of the {layout.replicas} copies asked for; add them in Qdrant")
            if 2 * acknowledging <= copies:
                found.append(f"{name} may lose writes; set its write_consistency_factor to {copies // 2 + 1}")
            elif copies == 2:
                found.append(f"{name} has two copies, which can't write through the loss of either; three can")
        return found

    try:
        return nodes.read_small(of_collections)
    except RlcError as error:
        return [f"the collections' copies can't be counted: {error}"]
