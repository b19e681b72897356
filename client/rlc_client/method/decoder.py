"""A model on its engine, with its tokenizer: ready to decode."""

import copy
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rlc_client.encoders import encode
from rlc_client.method.batch import TOKENS_A_PASS, Batch
from rlc_client.method.engine import Engine
from rlc_client.method.jobs import Job, Outcome, Steering
from rlc_client.method.reply_format import ReplyFormat
from rlc_client.method.steps import Codec, Question, newest_turn
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest
from rlc_proto.retrieval import Lookup
from rlc_proto.vectors import Floats

if TYPE_CHECKING:
    from rlc_client.engines.transformers.anatomy import Anatomy

__all__ = ["BATCH_SIZE", "Decoder", "Job", "Outcome", "Steering"]

BATCH_SIZE = 32


class Decoder:
    """`model` is an Engine, or a transformers model. Threads that share one take turns at its forward calls."""

    def __init__(self, model: Any, tokenizer: Any, batch_size: int = BATCH_SIZE) -> None:
        if batch_size < 1:
            raise InvalidInput(f"batch_size is {batch_size}; it must be at least 1")
        if isinstance(model, Engine):
            self.engine = model
        else:
            from rlc_client.engines.transformers.engine import TransformersEngine

            self.engine = TransformersEngine(model)
        self.codec = Codec(model, tokenizer)
        self.packs = self.engine.packs
        self.batch_size = batch_size
        self.reply_format = ReplyFormat()
        self.context_limit = self.engine.context_limit

    def with_template_args(self, args: Mapping[str, Any]) -> "Decoder":
        """The same model, with these arguments for its chat template on top of those that it has."""
        if (joined := {**self.codec.template_args, **args}) == self.codec.template_args:
            return self
        other = copy.copy(self)
        other.codec = self.codec.with_args(joined)
        return other

    def with_reply_format(self, reply_format: ReplyFormat) -> "Decoder":
        """The same model, whose Correctors hold their answers to this format unless a call gives another."""
        other = copy.copy(self)
        other.reply_format = reply_format
        return other

    def under(self, manifest: Manifest | None) -> "Decoder":
        """With a version's template arguments, where it has none of that name."""
        stored = json.loads(manifest.template_args) if manifest and manifest.template_args else {}
        return self.with_template_args({**stored, **self.codec.template_args})

    @property
    def anatomy(self) -> "Anatomy":
        """The inside of a transformers model, which building needs."""
        anatomy: Anatomy | None = getattr(self.engine, "anatomy", None)
        if anatomy is None:
            raise InvalidInput(f"this needs the transformers engine, and the model is on {self.engine.kind}")
        return anatomy

    def batch(self, size: int, record: Sequence[int] = (), tokens_a_pass: float = TOKENS_A_PASS) -> Batch:
        """For jobs that are not all known at the start."""
        return Batch(self.engine.runner(), self.codec, size, record, tokens_a_pass)

    def run(
        self, jobs: Sequence[Job], steering: Steering | None = None, record: Sequence[int] = ()
    ) -> Iterator[Outcome]:
        """Yields each job's outcome as it finishes; the next job takes its place in the batch."""
        return self._run(jobs, steering, record, nullcontext)

    def states(self, contexts: Sequence[Sequence[int]], layers: Sequence[int]) -> Iterator[Outcome]:
        """Reads each context, without writing anything. The blocks above the highest of `layers` need not run."""
        above = partial(self.anatomy.skipping, slice(max(layers) + 1, None)) if self.packs and layers else nullcontext
        return self._run([Job(context, 0) for context in contexts], None, layers, above)

    def means(self, contexts: Sequence[Sequence[int]], spans: Sequence[tuple[int, int]], layer: int) -> Floats:
        """[contexts, width]: the mean state of each one's span, (start, end), on any engine."""
        means = np.empty((len(contexts), self.engine.width), np.float32)

        def keep(jobs: list[int], queries: Floats) -> list[Lookup]:
            means[jobs] = queries
            return [Lookup()] * len(jobs)

        jobs = [Job(context, 1, question=span) for context, span in zip(contexts, spans, strict=True)]
        list(self.run(jobs, Steering(layer, keep, 0, 0, by_question=True)))
        return means

    def first_queries(self, questions: Sequence[Question], system_prompt: str, layer: int, skills: bool) -> Floats:
        """[questions, width]: what a host would look up before each answer's first step."""
        prompts = [self.codec.prompt(question, system_prompt) for question in questions]
        spans = [
            self.codec.question_at(prompt, question, system_prompt).tokens if skills else (len(prompt) - 1, len(prompt))
            for prompt, question in zip(prompts, questions, strict=True)
        ]
        return self.means(prompts, spans, layer)

    def queries_for(self, manifest: Manifest, questions: Sequence[Question], system_prompt: str) -> Floats:
        """[questions, key width]: the first query that a host of this version would make, whatever its format."""
        if manifest.encoder:
            return encode(manifest.encoder, [newest_turn(question) for question in questions])
        return self.first_queries(questions, system_prompt, manifest.layer, bool(manifest.skills))

    def _run(
        self,
        jobs: Sequence[Job],
        steering: Steering | None,
        record: Sequence[int],
        around_a_pass: Callable[[], AbstractContextManager[None]],
    ) -> Iterator[Outcome]:
        batch = self.batch(min(self.batch_size if self.engine.batches else 1, len(jobs)), record)
        for job in jobs:
            batch.add(job, steering)
        with around_a_pass():
            batch.share()
        while batch:
            with around_a_pass():
                outcomes = batch.advance()
            yield from outcomes
