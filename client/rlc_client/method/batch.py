"""The one decoding loop, for solving, serving, building and evaluating: batched, and corrected step by step.

Its output equals that of a loop with no cache. It decides who runs, where steps and answers end, and when the bank is
asked. A runner does the computing.
"""

import logging
import math
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import islice

from rlc_client.method.arrays import Array
from rlc_client.method.engine import Row, Runner, check_context
from rlc_client.method.jobs import Job, Outcome, Steering
from rlc_client.method.request_state import RequestState, look_up_waiting
from rlc_client.method.steps import Answer, Codec, Step
from rlc_client.method.streaming import whole_characters
from rlc_proto.errors import OUT_OF_MEMORY, is_out_of_memory
from rlc_proto.retrieval import Lookup

TOKENS_A_PASS = 1024
INTERLEAVED_TOKENS = 256

_log = logging.getLogger(__name__)


class Batch:
    """Up to `size` rows, which join and leave singly.

    Call `advance` until the batch is empty; or, on transformers, `predict` and `accept` in turn, to choose the
    tokens yourself. A call admits waiting jobs until it has `tokens_a_pass` of their tokens to read. If
    that is infinite, all rows run in step, whatever the cache's limit.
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
        self._waiting: deque[Row] = deque()
        self._added = 0
        runner.open(size, record)

    def __len__(self) -> int:
        return len(self._runner.rows) + len(self._waiting)

    def __contains__(self, number: int) -> bool:
        return any(row.number == number for row in (*self._runner.rows, *self._waiting))

    @property
    def running(self) -> list[int]:
        """The job numbers, in the order of `predict`'s rows."""
        return [row.number for row in self._runner.rows]

    def share(self, beginning: Sequence[int] | None = None) -> None:
        """Reads what the contexts to come begin with, a system prompt as a rule, once for all rows.

        By default, that is what the waiting jobs have in common.
        """
        if beginning is None:
            beginning = common_beginning([row.ids[: row.shareable] for row in self._waiting])
        if beginning and self._size > 1:
            self._runner.share(beginning)

    def interleave(self, tokens: int = INTERLEAVED_TOKENS) -> None:
        """Long prompts are read `tokens` a call to `advance`, so that answers under way go on meanwhile."""
        self._runner.prompt_tokens = tokens

    def add(self, job: Job, steering: Steering | None = None) -> int:
        """Returns the job's number; they count from 0."""
        check_context(len(job.context), self._runner.context_limit, bool(job.max_new_tokens))
        course = None
        if steering and job.max_new_tokens:
            once = steering.skills or steering.by_question or steering.encode
            question = (job.question or self._codec.find_question(job.context).tokens) if once else None
            course = RequestState(self._added, steering, len(job.context), question)
        self._waiting.append(Row(self._added, job, course, list(job.context), finished=not job.max_new_tokens))
        self._added += 1
        return self._added - 1

    def stop(self, number: int) -> Outcome:
        """Ends a job where it stands, and frees its place."""
        row = next(row for row in (*self._runner.rows, *self._waiting) if row.number == number)
        if row in self._waiting:
            self._waiting.remove(row)
        else:
            self._runner.release(row)
        return self._outcome(row)

    def advance(self) -> list[Outcome]:
        """Rows gain a token: on transformers, all that run. Returns the outcomes of those that this finishes.

        If memory runs out there, half of the rows wait from then on. A row that does not fit alone leaves the batch,
        and the error is raised.
        """
        try:
            self._admit()
            tokens = self._runner.advance()
        except (MemoryError, RuntimeError) as error:
            rows = sorted(self._runner.rows, key=lambda row: row.number)
            if not (is_out_of_memory(error) and self._runner.clear()) or len(rows) < 2:
                raise
            self._size = len(rows) // 2
            self._runner.open(self._size, self._record)
            self._waiting.extendleft(reversed(rows))
            _log.warning("warning: going on with %d answers at a time, as it ran %s", self._size, OUT_OF_MEMORY)
            return []
        return self._accept(tokens)

    def predict(self) -> Array:
        """The raw logits [rows, vocabulary] of each row's next token."""
        self._admit()
        return self._runner.next_logits()

    def accept(self, tokens: Sequence[int]) -> list[Outcome]:
        return self._accept(dict(zip(self._runner.rows, tokens, strict=True)))

    def _accept(self, tokens: Mapping[Row, int]) -> list[Outcome]:
        for row, token in tokens.items():
            if not row.finished:
                self._append(row, token)
        # A recorded row feeds its last token before it leaves.
        done = [row for row in reversed([*tokens]) if row.finished and not (self._record and row.fed < len(row.ids))]
        for row in done:
            self._runner.release(row)
        return [self._outcome(row) for row in done]

    def _admit(self) -> None:
        runner, room = self._runner, self._tokens_a_pass
        bounded = room < math.inf
        while bounded and len(runner.rows) > 1 and not runner.holds(runner.rows):
            youngest = max(runner.rows, key=lambda row: row.number)
            runner.release(youngest)
            self._waiting.appendleft(youngest)
        while self._waiting and len(runner.rows) < self._size and room > 0:
            if bounded and runner.rows and not runner.holds([*runner.rows, self._waiting[0]]):
                return
            if (row := self._waiting[0]).course and row.course.waiting:
                look_up_waiting([each.course for each in islice(self._waiting, self._size) if each.course])
            runner.admit(row)
            self._waiting.popleft()
            room -= len(row.ids) - row.fed

    def _append(self, row: Row, token: int) -> None:
        row.ids.append(token)
        row.step.append(token)
        spent = self._spent(row)
        if spent or self._codec.ends_step(row.step):
            self._close_step(row)
            stopped = token in self._codec.stop_ids and not row.job.ignore_eos
            row.finished = spent or stopped or len(row.steps) == row.job.max_steps
            if course := row.track:
                row.stale = course.stale_from
                (course.end if row.finished else course.begin_step)(len(row.ids))
        if row.job.on_token:
            row.job.on_token(token)

    def _close_step(self, row: Row) -> None:
        found = row.course.found if row.course else Lookup()
        row.steps.append(step_of(self._codec.decode(row.step), row.step, found))
        row.step = []

    def _spent(self, row: Row) -> bool:
        written = len(row.ids) - len(row.job.context)
        return written >= row.job.max_new_tokens or len(row.ids) == self._runner.context_limit

    def _outcome(self, row: Row) -> Outcome:
        if row.step:
            self._close_step(row)
        written = row.ids[len(row.job.context) :]
        cut_off = bool(written) and self._spent(row) and written[-1] not in self._codec.stop_ids
        thinking = self._codec.is_thinking(row.job.context)
        text = self._codec.decode(written)
        answer = Answer(
            whole_characters(text) if cut_off else text, written, row.steps, cut_off, began_thinking=thinking
        )
        return Outcome(row.number, answer, self._runner.recorded(row))


def answer_of(codec: Codec, tokens: list[int], steps: list[Step]) -> Answer:
    """Of tokens that were written outside a batch. They are cut off unless the last one ends the sequence."""
    text, cut_off = codec.decode(tokens), tokens[-1] not in codec.stop_ids
    return Answer(whole_characters(text) if cut_off else text, tokens, steps, cut_off)


def step_of(text: str, tokens: list[int], found: Lookup) -> Step:
    ids, similarities = (hit.ids, hit.similarities) if (hit := found.correction) else ((), ())
    return Step(text, tokens, found.best_similarity, ids, similarities, found.unavailable)


def common_beginning(contexts: Sequence[Sequence[int]]) -> list[int]:
    beginning = []
    for column in zip(*contexts, strict=False):
        if len(set(column)) > 1:
            break
        beginning.append(column[0])
    return beginning
