"""All that we do to vLLM's scheduler beyond adding and ending requests. It leans on private names of 0.32."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from vllm.v1.core.sched.interface import PauseState
from vllm.v1.core.sched.request_queue import create_request_queue
from vllm.v1.kv_cache_interface import FullAttentionSpec
from vllm.v1.request import RequestStatus

from rlc_client.method.engine import Row


class Scheduling:
    """The prefix cache neither takes nor gives a request's blocks beyond its row's `shareable` tokens.

    So a corrected block never reaches another request, and a block that is written again is never a shared one.
    """

    def __init__(self, scheduler: Any) -> None:
        self.scheduler = scheduler
        self.rows: dict[str, Row] = {}
        groups = scheduler.kv_cache_config.kv_cache_groups
        self.keeps_all = all(isinstance(group.kv_cache_spec, FullAttentionSpec) for group in groups)
        """If not, blocks are freed as a window slides past them."""
        manager = scheduler.kv_cache_manager
        self._stock_find, manager.get_computed_blocks = manager.get_computed_blocks, self._find
        self._stock_offer, manager.coordinator.cache_blocks = manager.coordinator.cache_blocks, self._offer

    def new_queue(self) -> Any:
        return create_request_queue(self.scheduler.policy)

    def serve(self, queue: Any) -> None:
        """Each batch has a queue of its own. The requests of the one before are preempted, and wait in theirs."""
        if self.scheduler.waiting is not queue:
            for request in self.scheduler.running[::-1]:
                self._preempt(request)
            self.scheduler.waiting = queue

    def add(self, request: Any, row: Row) -> None:
        self.rows[request.request_id] = row
        self.scheduler.add_request(request)

    def end(self, name: str) -> None:
        self.scheduler.finish_requests(name, RequestStatus.FINISHED_ABORTED)
        del self.rows[name]

    def rewind(self, name: str, position: int) -> None:
        """Has the request read again from this position."""
        request = self.scheduler.requests[name]
        if self.keeps_all or position >= request.num_computed_tokens - 1:
            request.num_computed_tokens = min(position, request.num_computed_tokens)
        else:
            self._preempt(request)

    @contextmanager
    def only(self, names: Sequence[str]) -> Iterator[None]:
        """Inside the block no others are scheduled. These must be running, and need no new blocks."""
        scheduler, running = self.scheduler, self.scheduler.running
        scheduler.running = [request for request in running if request.request_id in names]
        scheduler.set_pause_state(PauseState.PAUSED_NEW)
        try:
            yield
        finally:
            scheduler.running = [request for request in running if request.status == RequestStatus.RUNNING]
            scheduler.set_pause_state(PauseState.UNPAUSED)

    def _preempt(self, request: Any) -> None:
        self.scheduler.running.remove(request)
        self.scheduler._preempt_request(request, time.monotonic())

    def _find(self, request: Any) -> Any:
        hashes = request.block_hashes
        request.block_hashes = hashes[: self.rows[request.request_id].shareable // self.scheduler.hash_block_size]
        try:
            return self._stock_find(request)
        finally:
            request.block_hashes = hashes

    def _offer(self, request: Any, tokens: int) -> None:
        self._stock_offer(request, min(tokens, self.rows[request.request_id].shareable))
