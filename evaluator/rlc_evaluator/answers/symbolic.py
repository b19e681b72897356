"""The grader's worker: compares two expressions with Math-Verify, in a process that can be killed.

Reads one JSON line [answer, gold, seconds] at a time, and writes `true` or `false`.
"""

import json
import logging
import math
import signal
import sys
from contextlib import suppress

from math_verify import LatexExtractionConfig, parse, verify


def equivalent(answer: str, gold: str) -> bool:
    # Math-Verify finds LaTeX only between delimiters, which golds often lack.
    config = [LatexExtractionConfig()]
    ours, theirs = (parse(f"$\\boxed{{{text}}}$", config, parsing_timeout=None) for text in (answer, gold))
    if not verify(theirs, ours, timeout_seconds=None):
        return False
    try:
        first, second = abs(ours[0].evalf()), abs(theirs[0].evalf())
        # It rounds to a fixed number of places, which makes all tiny values equal.
        return not max(first, second) < 1e-3 or bool(abs(first - second) <= 1e-4 * max(first, second))
    except (TypeError, AttributeError):  # not plain numbers
        return True


def main() -> None:
    logging.disable()
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
    print("ready", flush=True)
    for line in sys.stdin:
        answer, gold, seconds = json.loads(line)
        if sys.platform != "win32":
            signal.alarm(math.ceil(seconds) + 1)  # ends this process even if its parent is gone
        print(json.dumps(equivalent(answer, gold)), flush=True)
        if sys.platform != "win32":
            signal.alarm(0)


if __name__ == "__main__":
    main()
