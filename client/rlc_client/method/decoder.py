"""A model, ready to decode: its blocks found, and the fastest exact way to run it chosen."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from rlc_client.engines.transformers.anatomy import Anatomy
from rlc_client.engines.transformers.runners import PackedRunner
from rlc_client.engines.transformers.trial import fastest_runner
from rlc_client.method.batch import TOKENS_A_PASS, Batch
from rlc_client.method.jobs import Job, Outcome, Steering
from rlc_client.method.steps import Codec
from rlc_proto.errors import InvalidInput

__all__ = ["BATCH_SIZE", "Decoder", "Job", "Outcome", "Steering"]

BATCH_SIZE = 32


class Decoder:
    """Hooks are in place only during a forward call, and threads that share a model take turns at those."""

    def __init__(self, model: Any, tokenizer: Any, batch_size: int = BATCH_SIZE) -> None:
        if batch_size < 1:
            raise InvalidInput(f"batch_size is {batch_size}; it must be at least 1")
        self.anatomy = Anatomy(model)
        self.codec = Codec(model, tokenizer)
        self._runner = fastest_runner(self.anatomy)
        self.packs = self._runner is PackedRunner
        self.batch_size = batch_size
        self.context_limit = self.anatomy.context_limit

    def batch(self, size: int, record: Sequence[int] = (), tokens_a_pass: float = TOKENS_A_PASS) -> Batch:
        """For jobs that are not all known at the start."""
        return Batch(self._runner(self.anatomy), self.codec, size, record, tokens_a_pass)

    def run(
        self, jobs: Sequence[Job], steering: Steering | None = None, record: Sequence[int] = ()
    ) -> Iterator[Outcome]:
        """Yields each job's outcome as it finishes; the next job takes its place in the batch."""
        return self._run(jobs, steering, record, nullcontext)

    def states(self, contexts: Sequence[Sequence[int]], layers: Sequence[int]) -> Iterator[Outcome]:
        """Reads each context, without writing anything. The blocks above the highest of `layers` need not run."""
        above = partial(self.anatomy.skipping, slice(max(layers) + 1, None)) if self.packs and layers else nullcontext
        return self._run([Job(context, 0) for context in contexts], None, layers, above)

    def _run(
        self,
        jobs: Sequence[Job],
        steering: Steering | None,
        record: Sequence[int],
        around_a_pass: Callable[[], AbstractContextManager[None]],
    ) -> Iterator[Outcome]:
        batch = self.batch(min(self.batch_size if self.packs else 1, len(jobs)), record)
        for job in jobs:
            batch.add(job, steering)
        with around_a_pass():
            batch.share()
        while batch:
            with around_a_pass():
                outcomes = batch.advance()
            yield from outcomes
