"""The calls of maintenance.proto, and the pruning that a service does by itself."""

import asyncio
import dataclasses
import logging
from collections.abc import AsyncIterator

from rlc_bank.catalog import Catalog
from rlc_bank.forks import compare_copies
from rlc_bank.gate import caller
from rlc_bank.log import read_all_banks, read_bank, read_banks
from rlc_bank.pruning import expendable
from rlc_bank.records import Bank
from rlc_bank.repair import repair
from rlc_bank.retriever import Retriever
from rlc_bank.servicer import Context
from rlc_proto.address import Address
from rlc_proto.errors import BankNotFound, InvalidInput
from rlc_proto.retention import Retention
from rlc_proto.v1 import maintenance_pb2 as pb
from rlc_proto.v1.maintenance_pb2_grpc import MaintenanceServiceServicer

_log = logging.getLogger(__name__)


class Maintenance(MaintenanceServiceServicer):
    def __init__(self, catalog: Catalog, retriever: Retriever) -> None:
        self._catalog, self._store = catalog, catalog.store
        self._retriever = retriever

    async def VerifyLogs(
        self, request: pb.VerifyLogsRequest, _context: Context
    ) -> AsyncIterator[pb.VerifyLogsResponse]:
        for bank in await self._banks(request.bank):
            if self._store.exclusive:  # a data folder has one copy
                yield pb.VerifyLogsResponse(bank=str(bank), compared_all=True)
                continue
            found = await asyncio.to_thread(compare_copies, self._store, bank)
            yield pb.VerifyLogsResponse(bank=str(bank), differs_at=found.differs_at, compared_all=found.compared_all)

    async def RepairLog(self, request: pb.RepairLogRequest, _context: Context) -> pb.RepairLogResponse:
        if not request.bank:
            raise InvalidInput("give the bank to repair")
        bank, *others = await self._banks(request.bank)
        if others:
            raise _ambiguous([bank, *others])
        if not (done := await asyncio.to_thread(repair, self._store, bank, caller.get().name)):
            return pb.RepairLogResponse(bank=str(bank))
        _log.warning("repaired", extra={"fields": {"bank": str(bank), **dataclasses.asdict(done)}})
        return pb.RepairLogResponse(bank=str(bank), repaired=True, **dataclasses.asdict(done))

    async def PruneVersions(
        self, request: pb.PruneVersionsRequest, _context: Context
    ) -> AsyncIterator[pb.PruneVersionsResponse]:
        rules = {field.name: value for field, value in request.ListFields() if field.name not in ("bank", "dry_run")}
        retention, banks = Retention(**rules), await self._banks(request.bank)
        if request.bank and len({bank.model for bank in banks}) > 1:
            raise _ambiguous(banks)
        for bank in banks:
            if not request.dry_run:
                async for numbers in self.prune(bank, retention):
                    yield pb.PruneVersionsResponse(bank=str(bank), numbers=numbers)
            elif numbers := await asyncio.to_thread(self._would_prune, bank, retention):
                yield pb.PruneVersionsResponse(bank=str(bank), numbers=numbers)

    async def prune(self, bank: Bank, retention: Retention) -> AsyncIterator[list[int]]:
        """Yields the numbers of each batch that it has deleted."""
        while deleted := await asyncio.to_thread(self._catalog.prune, bank, retention):
            for version in deleted:
                self._retriever.forget(version)
            numbers = [version.number for version in deleted]
            _log.info("pruned", extra={"fields": {"bank": str(bank), "versions": numbers}})
            yield numbers

    def _would_prune(self, bank: Bank, retention: Retention) -> list[int]:
        return list(expendable(self._store, read_bank(self._store, *bank.where), retention))

    async def _banks(self, text: str) -> list[Bank]:
        """Those without a live version too, since another copy may have one."""
        grant, address = caller.get(), Address.parse(text) if text else None
        if not address:
            banks = await asyncio.to_thread(read_all_banks, self._store)
        elif text != address.bank:
            raise InvalidInput(f"give the bank without a version or tag, as in {address.bank}")
        else:
            if address.model is not None and address.layer is not None:
                grant.require(address.model, address.layer)
            named = await asyncio.to_thread(read_banks, self._store, address.name)
            banks = [each for each in named if address.model in (None, each.model)]
            banks = [each for each in banks if address.layer in (None, each.layer)]
        banks = sorted((bank for bank in banks if grant.sees(bank.model, bank.layer)), key=lambda bank: bank.where)
        if address and not banks:
            raise BankNotFound(f"no bank {address.bank}; `rlc-bank list` shows what there is")
        return banks


def _ambiguous(banks: list[Bank]) -> InvalidInput:
    return InvalidInput(f"bank {banks[0].name} is ambiguous; give one of {', '.join(map(str, banks[:20]))}")
