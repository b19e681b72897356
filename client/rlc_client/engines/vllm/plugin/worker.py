"""vLLM's worker, with the correction after each block. Under tensor parallelism, each rank corrects whole states alike.

It has run on vLLM's CPU build alone. What concerns CUDA graphs is written from vLLM's source.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from vllm.platforms import current_platform
from vllm.utils.torch_utils import direct_register_custom_op

from rlc_client.engines.vllm.plugin.buffers import Buffers, Piece
from rlc_client.engines.vllm.plugin.configuring import columns_in
from rlc_client.engines.vllm.plugin.tickets import Skill, Ticket, ticket_in
from rlc_client.engines.vllm.plugin.trial import Observed
from rlc_client.engines.vllm.taps import Outputs, blocks_of, split_output
from rlc_client.method.corrections import CallEdits, Plan, Stretch, Track
from rlc_proto.vectors import Floats

if current_platform.is_cpu():
    from vllm.v1.worker.cpu_worker import CPUWorker as _Stock
else:
    from vllm.v1.worker.gpu_worker import Worker as _Stock

_correctors: list[Callable[[int, Tensor, Tensor | None], None]] = []
"""A process has one worker."""


def _correct(hidden: Tensor, residual: Tensor | None, block: int) -> None:
    """The compiler takes this as one operation, and a CUDA graph records the kernels in it."""
    width = hidden.shape[-1]
    _correctors[0](block, hidden.view(-1, width), None if residual is None else residual.view(-1, width))


direct_register_custom_op("rlc_correct", _correct, ["hidden"], lambda *_: None)


def _hook(block: int, _module: nn.Module, _inputs: Any, output: Any) -> None:
    hidden, residual = split_output(output)
    (torch.ops.vllm.rlc_correct if torch.compiler.is_compiling() else _correct)(hidden, residual, block)


class _Observer:
    """Keeps the logits of a trial's forward calls.

    With `plans`, it also keeps the blocks' outputs, and corrects them by the method's own code, without the buffers.
    """

    def __init__(self, plans: Mapping[str, Plan] | None, depth: int, outputs: Outputs) -> None:
        self.defining = plans is not None
        self._tracks = {request: Track(plan) for request, plan in (plans or {}).items()}
        self._depth, self._outputs = depth, outputs
        self.logits: dict[str, dict[int, Floats]] = defaultdict(dict)
        self.states: dict[int, list[Floats]] = defaultdict(list)

    def begin_call(self, layout: Sequence[tuple[str, int, int]]) -> None:
        self._layout = layout
        stretches = [Stretch(self._tracks.get(request), start, length) for request, start, length in layout]
        self._edits = CallEdits(stretches, self._depth, self._outputs)

    def correct(self, block: int, hidden: Tensor, residual: Tensor | None) -> None:
        self._outputs.residual, tokens = residual, sum(length for *_, length in self._layout)
        self.states[block].append(self._outputs.take(hidden, slice(tokens)).cpu().numpy().copy())
        self._edits.edit(block, hidden)

    def keep_logits(self, compute: Callable[..., Tensor | None], *arguments: Any) -> Tensor | None:
        if (logits := compute(*arguments)) is not None:
            for (request, start, length), row in zip(self._layout, logits.float().cpu().numpy(), strict=False):
                self.logits[request][start + length] = np.nan_to_num(row, nan=np.nan, neginf=0)
        return logits


class Worker(_Stock):  # type: ignore[misc]
    """The engine core calls the methods that begin with `rlc_`."""

    def load_model(self, **options: Any) -> None:
        """The buffers and hooks are in place before vLLM measures its free memory, compiles, or captures graphs."""
        super().load_model(**options)
        model, limits, runner = self.model_config, self.scheduler_config, self.model_runner
        self._depth = model.get_total_num_hidden_layers()
        tokens = max(limits.max_num_batched_tokens, self.compilation_config.max_cudagraph_capture_size or 0)
        sizes = self._depth, model.get_hidden_size(), columns_in(self.vllm_config), tokens, limits.max_num_seqs
        self._buffers, self._outputs = Buffers(*sizes, model.dtype, self.device), Outputs()
        self._tickets: dict[str, Ticket | None] = {}
        self._observer: _Observer | None = None
        _correctors[:] = [self._correct]
        for number, block in enumerate(blocks_of(runner.get_model(), self._depth)):
            block.register_forward_hook(partial(_hook, number))
        if self.use_v2_model_runner:
            from vllm.v1.worker.gpu import model_runner as module

            runner.prepare_inputs = partial(self._prepare_v2, runner.prepare_inputs)
            module.dispatch_cg_and_sync_dp = partial(self._dispatch, module.dispatch_cg_and_sync_dp, "need_eager")
        else:
            runner._prepare_inputs = partial(self._prepare_v1, runner._prepare_inputs)
            stock = runner._determine_batch_execution_and_padding
            runner._determine_batch_execution_and_padding = partial(self._dispatch, stock, "force_eager")

    def execute_model(self, scheduler_output: Any) -> Any:
        for request in scheduler_output.finished_req_ids:
            self._tickets.pop(request, None)
        for new in scheduler_output.scheduled_new_reqs:
            self._tickets[new.req_id] = ticket_in(new.sampling_params)
        return super().execute_model(scheduler_output)

    def rlc_keep(self, key: str, data: bytes) -> None:
        self._buffers.skills[key] = Skill.from_bytes(data)

    def rlc_drop(self, key: str) -> None:
        del self._buffers.skills[key]

    def rlc_read_in_parts(self, in_parts: bool) -> None:
        self._outputs.in_parts = in_parts
        self._buffers.residual_weight.fill_(in_parts)

    def rlc_observe(self, plans: Mapping[str, Plan] | None) -> None:
        """Until `rlc_observed`. With `plans`, no CUDA graph is replayed."""
        self._observer, model = _Observer(plans, self._depth, self._outputs), self.model_runner.get_model()
        model.compute_logits = partial(self._observer.keep_logits, model.compute_logits)

    def rlc_observed(self) -> Observed | None:
        observer, self._observer = self._observer, None
        del self.model_runner.get_model().compute_logits
        if self.rank or not observer:
            return None
        return Observed(observer.logits, {block: np.concatenate(own) for block, own in observer.states.items()})

    def rlc_replay_seconds(self, tokens: int) -> float:
        """The time that the corrections take in a CUDA graph of so many tokens, even if none is corrected."""
        shape = 2, tokens, self.model_config.get_hidden_size()
        hidden, residual = torch.zeros(shape, dtype=self.model_config.dtype, device=self.device)
        graph, replays = torch.cuda.CUDAGraph(), 20
        with torch.cuda.graph(graph):
            for block in range(self._depth):
                self._buffers.add(block, hidden, residual, recorded=True)
        graph.replay()
        torch.cuda.synchronize()
        started = time.perf_counter()
        for _ in range(replays):
            graph.replay()
        torch.cuda.synchronize()
        return (time.perf_counter() - started) / replays

    def _correct(self, block: int, hidden: Tensor, residual: Tensor | None) -> None:
        if self._observer and self._observer.defining:
            self._observer.correct(block, hidden, residual)
        else:
            self._buffers.add(block, hidden, residual, hidden.is_cuda and torch.cuda.is_current_stream_capturing())

    def _prepare_v2(self, stock: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        batch = stock(*arguments, **keywords)
        self._fill(batch.req_ids, batch.num_computed_tokens_np.tolist(), batch.num_scheduled_tokens.tolist())
        return batch

    def _prepare_v1(self, stock: Callable[..., Any], scheduler_output: Any, lengths: Any) -> Any:
        batch = self.model_runner.input_batch
        self._fill(batch.req_ids, batch.num_computed_tokens_cpu[: len(lengths)].tolist(), lengths.tolist())
        return stock(scheduler_output, lengths)

    def _fill(self, requests: Sequence[str], starts: Sequence[int], lengths: Sequence[int]) -> None:
        layout = list(zip(requests, starts, lengths, strict=True))
        self._buffers.fill([Piece(self._tickets.get(request), start, length) for request, start, length in layout])
        if self._observer:
            self._observer.begin_call(layout)

    def _dispatch(self, stock: Callable[..., Any], eager: str, *arguments: Any, **keywords: Any) -> Any:
        """vLLM's choice of a CUDA graph. Its keyword `eager` rules them all out."""
        return stock(*arguments, **keywords | ({eager: True} if self._observer and self._observer.defining else {}))
