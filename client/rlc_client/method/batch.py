"""The one decoding loop, for solving, serving, building and evaluating: batched, and corrected step by step.

Its output equals that of a loop which prefills a clean context before every step. It gets there in one pass a
token: blocks up to the layer never see a correction, so the pass that takes the query adds the answer too, and
only the blocks above have their cache rewritten when a corrected step ends.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor

from rlc_client.engines.transformers.anatomy import Edit
from rlc_client.engines.transformers.attention import Span
from rlc_client.engines.transformers.runners import PackedRunner, Runner
from rlc_client.method.corrections import Course, Pass
from rlc_client.method.jobs import Job, Outcome, Steering
from rlc_client.method.steps import Answer, Codec, Step
from rlc_proto.retrieval import Lookup

TOKENS_A_PASS = 1024


@dataclass(eq=False)
class _Row:
    number: int
    job: Job
    course: Course | None
    ids: list[int]
    slot: int = 0
    fed: int = 0
    """How many of `ids` the cache holds."""
    steps: list[Step] = field(default_factory=list)
    step: list[int] = field(default_factory=list)
    """The tokens of the step being written: empty at a boundary."""
    recorded: dict[int, list[Tensor]] = field(default_factory=dict)
    generator: torch.Generator | None = None
    finished: bool = False

    @property
    def reusable(self) -> list[int]:
        """The tokens that a cache may supply: not the last one, nor a question whose states are wanted."""
        return self.ids[: self.course.question[0] if self.course and self.course.question else -1]


class Batch:
    """Up to `size` rows, which join and leave singly. Row i always sits in slot i of the cache.

    Call `advance` until the batch is empty; or `predict` and `accept` in turn, to choose the tokens yourself.
    A call admits waiting jobs until it has `tokens_a_pass` of their tokens to read.
    """

    def __init__(
        self,
        runner: Runner,
        codec: Codec,
        size: int,
        record: Sequence[int] = (),
        tokens_a_pass: float = TOKENS_A_PASS,
    ) -> None:
        self._runner, self._codec, self._size = runner, codec, size
        self._record, self._tokens_a_pass = record, tokens_a_pass
        self._limit = runner.anatomy.context_limit
        # Inference mode is faster, but a slower runner's model may keep tensors that would stay unfit for training.
        quick = isinstance(runner, PackedRunner) and runner.anatomy.plain_weights
        self._no_gradients = torch.inference_mode if quick else torch.no_grad
        self._rows: list[_Row] = []
        self._waiting: deque[_Row] = deque()
        self._added = 0
        self._shared = _Row(-1, Job([], 0), None, [])
        self._held: list[Sequence[int]] = [()] * size
        """For each slot, the tokens for which its cache is clean, so that the next row there need not read them."""

    def __len__(self) -> int:
        return len(self._rows) + len(self._waiting)

    @property
    def running(self) -> list[int]:
        """The job numbers, in the order of `predict`'s rows."""
        return [row.number for row in self._rows]

    def share(self, beginning: Sequence[int] | None = None) -> None:
        """Reads what the contexts to come begin with, a system prompt as a rule, once for all slots.

        By default, that is what the waiting jobs have in common.
        """
        if beginning is None:
            beginning = common_beginning([row.reusable for row in self._waiting])
        if beginning and self._size > 1 and isinstance(self._runner, PackedRunner):
            self._shared.ids = list(beginning)
            self._runner.cache.slots = self._size
            with self._no_gradients():
                self._feed([self._shared])
                self._runner.cache.copy(0, slice(1, None), len(beginning))
            self._held = [beginning] * self._size

    def add(self, job: Job, steering: Steering | None = None) -> int:
        """Returns the job's number; they count from 0."""
        self._runner.anatomy.check_context(len(job.context), bool(job.max_new_tokens))
        course = None
        if steering:
            question = (job.question or self._codec.find_question(job.context).tokens) if steering.skills else None
            course = Course(self._added, steering, question)
        self._waiting.append(_Row(self._added, job, course, list(job.context), finished=not job.max_new_tokens))
        self._added += 1
        return self._added - 1

    def stop(self, number: int) -> Outcome:
        """Ends a job where it stands, and frees its place."""
        row = next(row for row in (*self._rows, *self._waiting) if row.number == number)
        if row in self._waiting:
            self._waiting.remove(row)
        else:
            self._vacate(row)
        return self._outcome(row)

    def advance(self) -> list[Outcome]:
        """Every row gains a token. Returns the outcomes of those that this finishes."""
        logits = self.predict()
        tokens = logits.argmax(dim=-1)
        for row in self._rows:
            if row.job.observe and not row.finished and row.job.observe(logits[row.slot]) is True:
                row.finished = True
            if sampling := row.job.sampling:
                row.generator = row.generator or sampling.generator(logits.device)
                tokens[row.slot] = sampling.draw(logits[row.slot], row.ids[len(row.job.context) :], row.generator)
        return self.accept(tokens.tolist())

    def predict(self) -> Tensor:
        """The raw logits [rows, vocabulary] of each row's next token."""
        with self._no_gradients():
            self._clean_caches()
            self._admit()
            if isinstance(self._runner, PackedRunner):
                return self._feed(self._rows)
            return torch.cat([self._feed([row]) for row in self._rows])

    def accept(self, tokens: Sequence[int]) -> list[Outcome]:
        for row, token in zip(self._rows, tokens, strict=True):
            if not row.finished:
                self._append(row, token)
        # A recorded row feeds its last token before it leaves.
        done = [row for row in reversed(self._rows) if row.finished and not (self._record and row.fed < len(row.ids))]
        for row in done:
            self._vacate(row)
        return [self._outcome(row) for row in done]

    def _admit(self) -> None:
        room = self._tokens_a_pass
        while self._waiting and len(self._rows) < self._size and room > 0:
            row = self._waiting.popleft()
            row.slot = len(self._rows)
            row.recorded = {layer: list(parts) for layer, parts in self._shared.recorded.items()}
            if self._record:
                row.fed = self._shared.fed if self._shared.fed <= len(row.reusable) else 0
            elif isinstance(self._runner, PackedRunner):
                row.fed = len(common_beginning([self._held[row.slot], row.reusable]))
                self._held[row.slot] = row.ids[:-1]  # the last token may get a correction
            if isinstance(self._runner, PackedRunner) and row.slot >= self._runner.cache.slots:
                self._runner.cache.slots = min(2 * row.slot, self._size)  # a quiet host needs no room for a full batch
            self._rows.append(row)
            room -= len(row.ids) - row.fed

    def _vacate(self, row: _Row) -> None:
        last = self._rows.pop()
        if last is not row:
            with self._no_gradients():
                self._runner.move(last.slot, row.slot, last.fed)
            self._held[row.slot] = self._held[last.slot]
            self._rows[row.slot], last.slot = last, row.slot

    def _clean_caches(self) -> None:
        """Gives each row that has just ended a step the cache that a fresh prefill would."""
        ended = [row for row in self._rows if row.steps and not row.step]
        stale = {row: row.course for row in ended if row.course and row.course.values is not None}
        if not isinstance(self._runner, PackedRunner):
            for row in ended if self._runner.anatomy.positions_depend_on_length else stale:
                row.fed = 0
            return
        for layer in {course.steering.layer for course in stale.values()}:
            clean = {row: course.clean for row, course in stale.items() if course.steering.layer == layer}
            spans = [Span(row.slot, row.fed - len(states), len(states)) for row, states in clean.items()]
            ids = [token for row, states in clean.items() for token in row.ids[row.fed - len(states) : row.fed]]
            self._runner.rewrite(spans, ids, layer, torch.stack([each for states in clean.values() for each in states]))

    def _feed(self, rows: list[_Row]) -> Tensor:
        spans = [Span(row.slot, row.fed, len(row.ids) - row.fed) for row in rows]
        corrections = Pass(self._runner.anatomy.num_layers)
        for row, end in zip(rows, accumulate(span.length for span in spans), strict=True):
            if row.course and (row.step or not row.finished):
                corrections.include(row.course, end - len(row.ids), end - 1, starts_step=not row.step)
        layers = {*self._record, *corrections.layers}
        edits: dict[int, Edit] = {layer: partial(self._hook, layer, rows, spans, corrections) for layer in layers}
        logits = self._runner.feed(spans, [token for row in rows for token in row.ids[row.fed :]], edits)
        for row in rows:
            row.fed = len(row.ids)
        return logits

    def _hook(self, layer: int, rows: list[_Row], spans: list[Span], corrections: Pass, hidden: Tensor) -> Tensor:
        if layer in self._record:
            for row, span, states in zip(rows, spans, hidden.cpu().split([s.length for s in spans]), strict=True):
                if span.start == 0:
                    row.recorded[layer] = []
                row.recorded[layer].append(states.clone())
        return corrections.edit(layer, hidden)

    def _append(self, row: _Row, token: int) -> None:
        row.ids.append(token)
        row.step.append(token)
        spent = self._spent(row)
        if spent or self._codec.ends_step(row.step):
            self._close_step(row)
            stopped = token in self._codec.stop_ids and not row.job.ignore_eos
            row.finished = spent or stopped or len(row.steps) == row.job.max_steps
        if row.job.on_token:
            row.job.on_token(token)

    def _close_step(self, row: _Row) -> None:
        found = row.course.found if row.course else Lookup()
        hit = found.correction
        ids, similarities = (hit.ids, hit.similarities) if hit else ((), ())
        text = self._codec.decode(row.step)
        row.steps.append(Step(text, row.step, found.best_similarity, ids, similarities, found.unavailable))
        row.step = []

    def _spent(self, row: _Row) -> bool:
        return len(row.ids) - len(row.job.context) >= row.job.max_new_tokens or len(row.ids) == self._limit

    def _outcome(self, row: _Row) -> Outcome:
        if row.step:
            self._close_step(row)
        written = row.ids[len(row.job.context) :]
        cut_off = bool(written) and self._spent(row) and written[-1] not in self._codec.stop_ids
        states = {layer: torch.cat(parts) for layer, parts in row.recorded.items()}
        return Outcome(row.number, Answer(self._codec.decode(written), written, row.steps, cut_off), states)


def common_beginning(contexts: Sequence[Sequence[int]]) -> list[int]:
    beginning = []
    for column in zip(*contexts, strict=False):
        if len(set(column)) > 1:
            break
        beginning.append(column[0])
    return beginning
