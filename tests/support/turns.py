"""Threads that run one at a time, in an order that a seed decides."""

import threading
from concurrent.futures import ThreadPoolExecutor


class Turns:
    def __init__(self, rng):
        self._rng = rng
        self._waiting = []

    def run(self, tasks):
        def start(task, turn):
            turn.acquire()
            try:
                task()
            finally:
                self._pass_on()

        turns = [threading.Semaphore(0) for _ in tasks]
        self._waiting = list(turns)
        with ThreadPoolExecutor(len(tasks)) as pool:
            results = pool.map(start, tasks, turns)
            self._pass_on()
            list(results)

    def pause(self):
        """Lets another task run, perhaps."""
        self._waiting.append(turn := threading.Semaphore(0))
        self._pass_on()
        turn.acquire()

    def _pass_on(self):
        if self._waiting:
            self._waiting.pop(self._rng.randrange(len(self._waiting))).release()
