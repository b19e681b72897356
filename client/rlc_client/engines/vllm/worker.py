"""vLLM's worker, with corrections. Under tensor parallelism each rank has whole states, and corrects them alike.

It has run on vLLM's CPU build alone. The GPU worker is written from vLLM's source, and has not been run.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from vllm.forward_context import get_forward_context
from vllm.platforms import current_platform

from rlc_client.engines.vllm.taps import Taps
from rlc_client.method.corrections import CallEdits, Plan, Stretch, Track, queries
from rlc_client.method.skills import SharedTerms
from rlc_proto.vectors import Floats

if current_platform.is_cpu():
    from vllm.v1.worker.cpu_worker import CPUWorker as _Stock
else:
    from vllm.v1.worker.gpu_worker import Worker as _Stock


class Worker(_Stock):  # type: ignore[misc]
    """The methods that begin with `rlc_` are called through vLLM's executor."""

    def load_model(self, **options: Any) -> None:
        super().load_model(**options)
        self._taps = Taps(self.model_runner.get_model(), self.model_config.get_total_num_hidden_layers())
        self._tracks: dict[str, Track] = {}
        self._terms: dict[int, SharedTerms] = {}
        self._scheduled: Mapping[str, int] = {}
        self._resume_at: int | None = None
        self._stock_forward, self.model_runner._model_forward = self.model_runner._model_forward, self._forward

    def rlc_read_in_parts(self, in_parts: bool) -> None:
        self._taps.outputs.in_parts = in_parts

    def rlc_follow(
        self, plans: Mapping[str, tuple[Plan, int] | None], terms: Mapping[int, SharedTerms | None], layer: int | None
    ) -> None:
        """Requests' new plans, each with the key of its shared terms, which travel once. None drops either.

        With a `layer`, the calls to come skip the blocks up to it.
        """
        self._resume_at = layer
        self._terms = {key: own for key, own in {**self._terms, **terms}.items() if own}
        for request, sent in plans.items():
            if sent is None:
                self._tracks.pop(request, None)
                continue
            plan, key = sent
            if plan.addition:
                plan = plan._replace(addition=plan.addition._replace(shared=self._terms.get(key)))
            self._tracks.setdefault(request, Track(plan)).follow(plan)

    def rlc_queries(self, requests: Sequence[str]) -> Floats | None:
        return queries([self._tracks[request] for request in requests], self._taps.outputs) if not self.rank else None

    def rlc_logits(self, requests: Sequence[str]) -> Floats | None:
        """Between a forward call and its sampling."""
        rows = [self.model_runner.input_batch.req_id_to_index[request] for request in requests]
        return self.model_runner.execute_model_state.logits[rows].float().cpu().numpy() if not self.rank else None

    def rlc_forbid(self, masks: Mapping[str, NDArray[np.bool_]]) -> None:
        """Between a forward call and its sampling: rules out these tokens, and any that the tokenizer lacks."""
        logits = self.model_runner.execute_model_state.logits
        with torch.inference_mode():
            for request, forbidden in masks.items() if logits is not None else ():
                scores = logits[self.model_runner.input_batch.req_id_to_index[request]]
                scores[: len(forbidden)].masked_fill_(
                    torch.tensor(forbidden[: len(scores)]).to(scores.device), -torch.inf
                )
                scores[len(forbidden) :] = -torch.inf

    def execute_model(self, scheduler_output: Any) -> Any:
        for request in scheduler_output.finished_req_ids:
            self._tracks.pop(request, None)
        self._scheduled = scheduler_output.num_scheduled_tokens
        return super().execute_model(scheduler_output)

    def _forward(self, **inputs: Any) -> Any:
        if not self._tracks:
            return self._stock_forward(**inputs)
        batch = self.model_runner.input_batch
        stretches = [
            Stretch(self._tracks.get(request), start, self._scheduled[request])
            for request, start in zip(batch.req_ids, batch.num_computed_tokens_cpu.tolist(), strict=False)
        ]
        with ExitStack() as stack:
            if self._resume_at is not None:
                kept = [state for track, start, n in stretches if track for state in track.between(start, start + n)]
                stack.enter_context(self._taps.resuming(self._resume_at, torch.stack(kept).to(self.model_config.dtype)))
                get_forward_context().skip_compiled = True
            stack.enter_context(self._taps.editing(CallEdits(stretches, len(self._taps.blocks), self._taps.outputs)))
            return self._stock_forward(**inputs)
