"""Whether an engine corrects a model exactly. A few short rows tell, on the user's own hardware, at start-up."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from rlc_client.method.batch import Batch
from rlc_client.method.engine import Engine
from rlc_client.method.jobs import Job, Steering
from rlc_client.method.steps import Codec
from rlc_proto.errors import first_line
from rlc_proto.retrieval import Correction, Lookup
from rlc_proto.vectors import Floats

FIRST, SECOND = [70, 71, 72], [70, 81, 93]
_STEP_TOKENS = 3
TOLERANCE = 0.25
"""Of the difference that a fault would make. Rounding and quantised kernels stay far below it."""

RECURRENT = "the recurrent state of this model rules out on this engine; use the transformers engine"
"""An engine's `needs_encoder`, if its cache can't be taken back to the start of a step."""

_log = logging.getLogger(__name__)


class _ShortSteps:
    """Stands in for a Codec."""

    stop_ids = ()

    def ends_step(self, step: Sequence[int]) -> bool:
        return len(step) == _STEP_TOKENS

    def decode(self, _ids: Sequence[int]) -> str:
        return ""

    def is_thinking(self, _context: Sequence[int]) -> bool:
        return False


def settle(engine: Engine) -> str:
    """Why it can't correct its model exactly, or the empty string. If its shortcut is at fault, it goes without."""
    if (reason := _obstacle(engine)) and engine.shortcut:
        _log.info("%s reads each corrected step again in full, which is slower: %s", engine.kind, reason)
        engine.shortcut = False
        return _obstacle(engine)
    return reason


def _obstacle(engine: Engine) -> str:
    try:
        _run(engine, FIRST, 1, Steering(0, lambda *_: [Lookup()], 1, 1, by_question=True))  # every block is shown
        if not _reads_whole_states(engine):
            return "what its blocks put out is not the whole of the model's state"
        undoes = engine.needs_encoder or _undoes_corrections(engine)
        return "" if undoes else "its cache keeps a trace of corrections that were undone"
    except Exception as error:  # whatever an unknown architecture raises means the same thing
        return first_line(error)


def _reads_whole_states(engine: Engine) -> bool:
    """Given the difference between two contexts' last states, one must predict as the other does."""
    last, seen = engine.num_layers - 1, list[Floats]()

    def note(_jobs: list[int], queries: Floats) -> list[Lookup]:
        seen.append(queries[0])
        return [Lookup()]

    first, second = (_run(engine, ids, 1, Steering(last, note, 1, 1))[1][0] for ids in (FIRST, SECOND))
    moving = dataclasses.replace(_adding(last, lambda _: seen[0] - seen[1]), encode=lambda _: seen[0][None])
    return near(_run(engine, SECOND, 1, moving)[1][0], first, second)


def _undoes_corrections(engine: Engine) -> bool:
    """After a step with large additions, the next must start as it does when its context is read afresh."""
    direction = np.random.default_rng(0).standard_normal(engine.width, np.float32)
    steering = _adding((engine.num_layers - 1) // 2, lambda query: 4 * query.std() * direction)
    written, logits = _run(engine, FIRST, _STEP_TOKENS + 1, steering)
    fresh = _run(engine, FIRST + written[:-1], 1, None)[1][0]
    return near(logits[-1], fresh, logits[0])


def _adding(layer: int, vector: Callable[[Floats], Floats]) -> Steering:
    """It corrects the first step alone."""
    asked: list[Floats] = []

    def lookup(_jobs: list[int], queries: Floats) -> list[Lookup]:
        asked.append(added := vector(queries[0]))
        return [Lookup(1.0, Correction(added, added, (0,), (1.0,)) if len(asked) == 1 else None)]

    return Steering(layer, lookup, 1, 1)


def _run(engine: Engine, ids: list[int], tokens: int, steering: Steering | None) -> tuple[list[int], list[Floats]]:
    """The tokens written, and the logits before each."""
    batch, logits = Batch(engine.runner(), cast(Codec, _ShortSteps()), 1), list[Floats]()
    batch.add(Job(ids, tokens, observe=lambda seen: logits.append(np.array(seen)), question=(2, 3)), steering)
    while not (outcomes := batch.advance()):
        pass
    return outcomes[0].answer.token_ids, logits


def near(found: Floats, wanted: Floats, other: Floats) -> bool:
    return bool(np.linalg.norm(found - wanted) <= TOLERANCE * np.linalg.norm(other - wanted))
