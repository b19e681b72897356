"""Progress of long work, on standard error. It is silent unless the `rlc_evaluator` logger is set to INFO."""

import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from tqdm import tqdm

_QUIET_SECONDS = 60.0


class _Lines:
    """Turns a bar's redrawing into whole lines, for a log file or a terminal that processes share."""

    encoding = "ascii"

    def write(self, text: str) -> None:
        if line := text.strip():
            print(line, file=sys.stderr, flush=True)

    def flush(self) -> None:
        """Every line is flushed as it is written."""


def progress(label: str, total: int, done: int = 0) -> "tqdm[NoReturn]":
    """A bar on a terminal; elsewhere, or with a prefix in RLC_PROGRESS_LABEL, a line every few seconds."""
    prefix = os.environ.get("RLC_PROGRESS_LABEL", "")
    redraw = sys.stderr.isatty() and not prefix
    return tqdm(
        desc=prefix + label,
        total=total,
        initial=done,
        file=sys.stderr if redraw else _Lines(),
        disable=done >= total or not logging.getLogger("rlc_evaluator").isEnabledFor(logging.INFO),
        mininterval=0.2 if redraw else 5,
        miniters=1,
        bar_format="{desc}: {n_fmt}/{total_fmt} |{bar:20}| {elapsed}{postfix}",
    )


@contextmanager
def explaining_pauses(bar: "tqdm[NoReturn]", reason: str) -> Iterator[None]:
    """While the bar stands still for long, it is shown again, with the reason."""

    def watch(seen: float) -> None:
        while not over.wait(_QUIET_SECONDS):
            bar.set_postfix_str(reason if bar.n == seen else "", refresh=bar.n == seen)
            seen = bar.n

    over = threading.Event()
    (thread := threading.Thread(target=watch, args=(bar.n,), daemon=True)).start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        bar.set_postfix_str("", refresh=False)
