"""The plugin's part in vLLM's engine core: what the prefix cache may share, and which skills the workers have."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from vllm.tokenizers import cached_tokenizer_from_config
from vllm.v1.core import kv_cache_utils
from vllm.v1.request import RequestStatus

from rlc_client.engines.vllm.plugin.configuring import columns_in
from rlc_client.engines.vllm.plugin.tickets import ticket_in
from rlc_client.engines.vllm.plugin.trial import Trial
from rlc_client.method.probe import PROBE_TEXT
from rlc_proto.errors import InvalidInput


class Core:
    """An API server calls its public methods through `dispatch`, between two of the engine's steps."""

    def __init__(self, core: Any) -> None:
        self._core, self._columns = core, columns_in(core.vllm_config)
        self._holders: Counter[str] = Counter()
        self._report: dict[str, Any] = {}
        manager = core.scheduler.kv_cache_manager
        manager.allocate_slots = partial(self._allocate, manager.allocate_slots)
        kv_cache_utils.generate_block_hash_extra_keys = partial(_keys, kv_cache_utils.generate_block_hash_extra_keys)

    def start(self) -> dict[str, Any]:
        """Tries the model, for the first caller. Gives the `obstacle` that it found, or its states on the probe."""
        if not self._report:
            trial = Trial(self._core)
            try:
                trial.settle()
                if not (error := trial.error()) <= trial.tolerance:
                    raise InvalidInput(
                        f"its error is {error:.2g} of a correction's effect, and may be {trial.tolerance}"
                    )
                tokenizer = cached_tokenizer_from_config(self._core.vllm_config.model_config)
                ids = tokenizer.encode(PROBE_TEXT, add_special_tokens=False)
                self._report = {"ids": ids, "states": trial.states(ids).tobytes(), "columns": self._columns}
            except InvalidInput as obstacle:
                self._report = {"obstacle": str(obstacle)}
        return self._report

    def hold(self, key: str, data: bytes) -> None:
        """The workers keep this skill until every holder has released it, and its last request has ended."""
        if key not in self._holders:
            self._core.collective_rpc("rlc_keep", args=(key, data))
        self._holders[key] += 1
        self._sweep()

    def release(self, key: str) -> None:
        self._holders[key] -= 1
        self._sweep()

    def _sweep(self) -> None:
        used = _skills(list(self._core.scheduler.requests.values()))
        for key in [key for key, holders in self._holders.items() if not holders and key not in used]:
            self._core.collective_rpc("rlc_drop", args=(key,))
            del self._holders[key]

    def _allocate(self, stock: Callable[..., Any], request: Any, *arguments: Any, **keywords: Any) -> Any:
        """A request whose skill does not fit beside the running ones waits, as it would for room in the cache."""
        joins = request.status != RequestStatus.RUNNING and ticket_in(request.sampling_params)
        if joins and sum(_skills([*self._core.scheduler.running, request]).values()) > self._columns:
            return None
        return stock(request, *arguments, **keywords)


def dispatch(core: Any, method: str, arguments: Sequence[Any]) -> Any:
    if "rlc_core" not in vars(core):
        core.rlc_core = Core(core)
    return getattr(core.rlc_core, method)(*arguments)


def _skills(requests: Sequence[Any]) -> dict[str, int]:
    """The columns of each one that these requests use."""
    return {ticket.skill: ticket.columns for each in requests if (ticket := ticket_in(each.sampling_params))}


def _keys(stock: Callable[..., Any], request: Any, start: int, end: int, *others: Any) -> Any:
    """What a cache block's hash covers besides its tokens. Blocks that end before the correction stay shared."""
    keys, rest = stock(request, start, end, *others)
    ticket = ticket_in(request.sampling_params)
    return (*(keys or ()), ("rlc", ticket.digest)) if ticket and ticket.first < end else keys, rest
