"""`BankClient.maintenance`: checking and repairing the logs of banks, and deleting old versions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

import grpc

from rlc_client.banks.replicas import Replicas
from rlc_proto.errors import InvalidInput
from rlc_proto.retention import Retention
from rlc_proto.v1 import maintenance_pb2 as pb
from rlc_proto.v1.maintenance_pb2_grpc import MaintenanceServiceStub


class ServiceTooOld(InvalidInput):
    """The service is of a release that has no such call."""


@dataclass(frozen=True)
class LogCheck:
    bank: str
    differs_at: int
    """The first record of the bank's log on which Qdrant's copies differ, or 0."""
    compared_all: bool
    """False if a copy was away."""


@dataclass(frozen=True)
class Repaired:
    bank: str
    restored: list[int]
    """Versions that some copies lacked or took for deleted, and that keep their numbers."""
    renumbered: dict[int, int]
    """By its new number, the old number of each version that shared it with another."""
    lost: list[int]
    """Versions that some copy still listed, though their content had been freed."""
    tags: dict[str, int]
    """The tags on which the copies differed, and where they point now. 0 is nowhere."""


class Maintenance:
    """A `bank` is an address without a version, or empty for all. These calls read whole logs, and have no timeout."""

    def __init__(self, replicas: Replicas) -> None:
        self._replicas = replicas

    def verify_logs(self, bank: str = "") -> list[LogCheck]:
        with self._calling("compare Qdrant's copies") as (stub, options):
            found = stub.VerifyLogs(pb.VerifyLogsRequest(bank=bank), **options)
            return [LogCheck(each.bank, each.differs_at, each.compared_all) for each in found]

    def repair(self, bank: str) -> Repaired | None:
        """Joins the histories of the bank's copies, and keeps the versions of all. None if they did not differ."""
        with self._calling("repair a log") as (stub, options):
            done = stub.RepairLog(pb.RepairLogRequest(bank=bank), **options)
        renumbered, tags = dict(sorted(done.renumbered.items())), dict(sorted(done.tags.items()))
        return Repaired(done.bank, [*done.restored], renumbered, [*done.lost], tags) if done.repaired else None

    def prune(self, bank: str = "", retention: Retention | None = None, *, dry_run: bool = False) -> list[str]:
        """Deletes the versions that `retention` does not keep, and returns their addresses."""
        request = pb.PruneVersionsRequest(bank=bank, dry_run=dry_run, **asdict(retention or Retention()))
        with self._calling("prune") as (stub, options):
            return [
                f"{each.bank}:{number}" for each in stub.PruneVersions(request, **options) for number in each.numbers
            ]

    @contextmanager
    def _calling(self, what: str) -> Iterator[tuple[MaintenanceServiceStub, dict[str, Any]]]:
        connection = self._replicas.pick()
        with connection.translating():
            try:
                yield MaintenanceServiceStub(connection.channel), {"metadata": connection.metadata}
            except grpc.RpcError as error:
                if error.code() is grpc.StatusCode.UNIMPLEMENTED:
                    raise ServiceTooOld(f"the bank service is too old to {what}; upgrade it") from None
                raise
