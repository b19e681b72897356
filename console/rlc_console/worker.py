"""The one thread that uses the model. Its jobs go on whatever a browser does, so a page can be reloaded or closed."""

import logging
import queue
import secrets
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

from rlc_proto.errors import OUT_OF_MEMORY, Exhausted, RlcError, first_line, is_out_of_memory

_CLOSING_SECONDS = 20
_MOST_WAITING = 32
_MOST_KEPT = 50
"""Of one token's drafts, and of its trials."""

_log = logging.getLogger(__name__)


class Superseded(Exception):
    """Ends a job whose result nobody wants any more."""


@dataclass
class Job:
    """`done` of `total` steps of its `stage` are finished. `total` is 0 where that is not known."""

    stage: str = "Waiting for other work to finish"
    done: int = 0
    total: int = 0
    running: bool = True
    error: str = ""
    wanted: bool = True

    def report(self, stage: str, done: int = 0, total: int = 0) -> None:
        if not self.wanted:
            raise Superseded
        self.stage, self.done, self.total = stage[:1].upper() + stage[1:], done, total


class Worker:
    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Job, Callable[[Job], object]] | None] = queue.SimpleQueue()
        self._present, self._closed = Job(), False
        self._thread = threading.Thread(target=self._run, name="rlc_console", daemon=True)
        self._thread.start()

    def submit(self, work: Callable[[Job], object]) -> Job:
        job = Job()
        if self._jobs.qsize() < _MOST_WAITING:
            self._jobs.put((job, work))
        else:
            job.error, job.running = f"{_MOST_WAITING} other jobs are waiting for the model; try again shortly", False
        return job

    def close(self) -> None:
        """The job under way stops at its next report of progress, and the others never start."""
        self._closed, self._present.wanted = True, False
        self._jobs.put(None)
        self._thread.join(_CLOSING_SECONDS)

    def _run(self) -> None:
        while (item := self._jobs.get()) and not self._closed:
            self._present, work = item
            job = self._present
            try:
                job.report("Starting")
                work(job)
            except Superseded:
                pass
            except RlcError as error:
                job.error = str(error)
            except Exception as error:
                _log.exception("a job failed")
                job.error = OUT_OF_MEMORY if is_out_of_memory(error) else f"the console failed: {first_line(error)}"
            job.running = False


class _Busy(Protocol):
    job: Job


_T = TypeVar("_T", bound=_Busy)


@dataclass
class Shelf(Generic[_T]):
    """One token's drafts or trials, under ids that can't be guessed. When it is full, the oldest idle one goes."""

    items: dict[str, _T] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def add(self, item: _T) -> str:
        with self._lock:
            if len(self.items) >= _MOST_KEPT:
                if not (idle := [id for id, each in self.items.items() if not each.job.running]):
                    raise Exhausted(f"{_MOST_KEPT} of your jobs are still waiting for the model; try again shortly")
                del self.items[idle[0]]
            self.items[id := secrets.token_hex(8)] = item
            return id
