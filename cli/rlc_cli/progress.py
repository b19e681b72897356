"""A count of entries, for commands that stream a whole version."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def counting(label: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar that appears only if the work takes a while."""
    from tqdm import tqdm

    with tqdm(desc=label, unit=" entries", delay=2, mininterval=0.2 if sys.stderr.isatty() else 5) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show
