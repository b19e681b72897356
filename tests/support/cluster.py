"""A model of a replicated Qdrant, behind the calls that the server store makes of qdrant-client.

It has what was seen of Qdrant 1.19.0 on three nodes: copies that a write reaches one by one, pages that are
intersected, a node that orders writes, old data after a thaw, and writes that fail and are applied all the same.
A refused write stays on the copies that it reached and marks none dead, and each copy tests `insert_only` by itself.
It has one shard, no search and no network partition.
"""

import json
from collections import Counter
from types import SimpleNamespace

from qdrant_client import models
from qdrant_client.http.exceptions import UnexpectedResponse

ALONE = (
    "Service internal error: Tonic status error: code: 'The service is currently unavailable', "
    'message: "Failed to connect to http://q1:6335/, error: transport error"'
)
QUOTAS = {
    "disk": "Insufficient storage: Disk usage is at 70% of total capacity, exceeding the configured limit of 1%. "
    "Help: Reduce disk usage (e.g. delete points or drop collections), or raise `max_disk_usage_percent` in the global "
    "quota config.",
    "memory": "Insufficient storage: Resident memory usage is at 91% of total memory, exceeding the configured limit "
    "of 85%.",
}


def _refusal(status, words):
    return UnexpectedResponse(status, "", json.dumps({"status": {"error": words}}).encode(), {})


class Cluster:
    """Each node has a copy of every collection. The last node orders writes, alive or not."""

    def __init__(self, nodes=3, page=1000):
        self.copies = [{} for _ in range(nodes)]
        self.page = page
        """The most points on a page, so that a few records take several."""
        self.pause = lambda: None
        """Runs before each call, and between the copies of a write. Whatever it does happens meanwhile."""
        self.fault = lambda: None
        """The next write's fate: None, or that it fails and is "lost", "applied", applied "late", or reaches the
        ordering node "alone"."""
        self.choose = lambda nodes: nodes[0]
        """Of the live copies, the one that a quorum asks beside the node's own, or that a dead copy recovers from."""
        self.quota = lambda: None
        """None, or which of QUOTAS is exceeded. Only deletions are accepted then."""
        self.down = set()
        self._dead = set()
        self._old_reads = {}
        self._factors = {}
        self._late = []
        self._ordering = False

    def node(self, number):
        return Node(self, number)

    def thaw(self, node, old_reads=0):
        """A node that missed a write answers so many reads from its old data, and then recovers."""
        self.down.discard(node)
        if node in self._dead:
            self._old_reads[node] = old_reads
            if not old_reads:
                self._recover(node)

    def heal(self):
        for node in range(len(self.copies)):
            self.thaw(node)
        self.deliver()

    def deliver(self):
        """Applies the writes that timed out on their way."""
        while self._late and not self._ordering:
            name, change = self._late.pop(0)
            for node in self._active():
                change(self.copies[node][name])

    def snapshot(self, name):
        return dict(self.copies[-1][name])

    def restore(self, name, snapshot):
        for collections in self.copies:
            collections[name] = dict(snapshot)

    def _active(self):
        return [node for node in reversed(range(len(self.copies))) if node not in self._dead]

    def _recover(self, node):
        source = self.choose([each for each in self._active() if each not in self.down] or self._active())
        self.copies[node] = {name: dict(points) for name, points in self.copies[source].items()}
        self._dead.discard(node)
        del self._old_reads[node]

    def create(self, name, factor):
        self._factors.setdefault(name, factor)
        for collections in self.copies:
            collections.setdefault(name, {})

    def write(self, name, change, ordering, deletes=False):
        """Only strong writes take turns. Others may reach each copy in another order."""
        strong, leader = ordering == models.WriteOrdering.STRONG, len(self.copies) - 1
        while strong and self._ordering:
            self.pause()
        if strong and leader in self.down:
            raise _refusal(500, f"Failed to apply update with Strong ordering via leader peer {leader}")
        if (quota := self.quota()) and not deletes:
            raise _refusal(507, QUOTAS[quota])
        if len(self._active()) < self._factors[name]:
            raise _refusal(500, "The replica set for shard 0 does not have enough active replicas")
        fault, reached = self.fault(), set(self._active()) - self.down
        if fault == "alone" or len(reached) < self._factors[name]:
            for node in {leader} if fault == "alone" else reached:
                change(self.copies[node][name])
            raise _refusal(500, ALONE)
        if fault == "late":
            self._late.append((name, change))
        elif fault != "lost":
            self._ordering = strong
            try:
                self._spread(name, change)
            finally:
                self._ordering = False
        if fault:
            raise TimeoutError("timed out")
        return models.UpdateResult(status=models.UpdateStatus.COMPLETED)

    def _spread(self, name, change):
        self._dead |= self.down
        for node in reversed(range(len(self.copies))):
            if node not in self._dead:
                change(self.copies[node][name])
                if node:
                    self.pause()

    def read(self, node, name, select, consistency, fields=True):
        """What enough of the copies that are asked agree on, in the order of the ids."""
        count = len(self.copies)
        most = count // 2 + 1
        kinds = {None: (1, 1), "quorum": (most, most), "majority": (count, most), "all": (count, count)}
        asked, needed = kinds[consistency]
        nodes, others = [node], [other for other in self._active() if other != node and other not in self.down]
        if len(others) + 1 < asked:
            raise _refusal(500, f"{asked - len(others) - 1} of {asked} read operations failed")
        while len(nodes) < asked:
            nodes.append(self.choose([other for other in others if other not in nodes]))
        answers = [_showing(point, fields) for each in nodes for point in select(self.copies[each][name])]
        if node in self._old_reads:
            self._old_reads[node] -= 1
            if self._old_reads[node] <= 0:
                self._recover(node)
        marks = [(point.id, asked > 1 and json.dumps(point.payload, sort_keys=True)) for point in answers]
        votes = Counter(marks)
        agreed = {point.id: point for point, mark in zip(answers, marks, strict=True) if votes[mark] >= needed}
        return [agreed[key] for key in sorted(agreed)]


class Node:
    """Stands in for a QdrantClient that is connected to one node."""

    def __init__(self, cluster, number):
        self._cluster, self._number = cluster, number

    def _call(self):
        self._cluster.pause()
        if self._number in self._cluster.down:
            raise ConnectionError("Connection refused")
        return self._cluster

    def collection_exists(self, name):
        return name in self._call().copies[self._number]

    def create_collection(self, name, write_consistency_factor, **_):
        self._call().create(name, write_consistency_factor)

    def get_collection(self, name):
        config = SimpleNamespace(params=SimpleNamespace(replication_factor=len(self._cluster.copies)))
        return SimpleNamespace(payload_schema={"scope": None, "content": None}, config=config)

    def upsert(self, name, points, wait, ordering=None, update_mode=None):
        def change(stored):
            for point in points:
                if update_mode != models.UpdateMode.INSERT_ONLY or point.id not in stored:
                    stored[point.id] = point

        return self._call().write(name, change, ordering)

    def set_payload(self, name, payload, points, wait, ordering=None):
        def change(stored):
            for key in stored.keys() & set(points):
                stored[key] = stored[key].model_copy(update={"payload": {**stored[key].payload, **payload}})

        return self._call().write(name, change, ordering)

    def delete(self, name, selector, wait, ordering=None):
        def change(stored):
            listed = isinstance(selector, models.PointIdsList)
            for key in selector.points if listed else _matching(stored, selector.filter):
                stored.pop(key, None)

        return self._call().write(name, change, ordering, deletes=True)

    def retrieve(self, name, ids, with_payload=True, with_vectors=False, consistency=None):
        return self._call().read(
            self._number, name, lambda stored: [stored[i] for i in ids if i in stored], consistency, with_payload
        )

    def scroll(self, name, wanted, limit, offset=None, consistency=None):
        """Each copy gives one point more than a page. If that many are left, the last is the next page's offset."""
        limit = min(limit, self._cluster.page)

        def page(stored):
            return [stored[key] for key in _matching(stored, wanted) if key >= (offset or "")][: limit + 1]

        points = self._call().read(self._number, name, page, consistency)
        return points[:limit], points[limit].id if len(points) > limit else None

    def close(self):
        pass


def _matching(stored, wanted):
    (condition,) = wanted.must
    field, value = condition.key, condition.match.value
    return sorted(key for key, point in stored.items() if point.payload.get(field) == value)


def _showing(point, fields):
    payload = {name: value for name, value in point.payload.items() if fields is True or name in (fields or ())}
    return SimpleNamespace(id=point.id, vector=point.vector, payload=payload)
