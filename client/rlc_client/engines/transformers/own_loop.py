"""For a decoding loop of the caller's own, on tensors, that corrects each row's newest token.

These are the released `rlc_client.corrections` and `load_skills`, as a cover over the method's own classes.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from rlc_client.banks.bank import Bank
from rlc_client.engines.transformers.devices import Tensors
from rlc_client.engines.transformers.terms import Shared
from rlc_client.method import corrections
from rlc_client.method.jobs import Steering
from rlc_client.method.request_state import RequestState, look_up, look_up_waiting
from rlc_client.method.skills import SharedTerms, stored_terms
from rlc_proto.retrieval import Lookup
from rlc_proto.vectors import Floats


def load_skills(bank: Bank) -> tuple[Shared, ...]:
    return tuple(Shared(terms, bank.manifest.num_layers - bank.manifest.layer) for terms in stored_terms(bank))


@dataclass(eq=False)
class Course:
    """One answer's corrections so far. `question` is (start, end) in its context, if its bank has skills.

    A `Pass` writes the fields after that. `values` [2, width] are without a skill's strengths, and `clean` holds the
    uncorrected states of the last context token and of the step so far.
    """

    job: int
    steering: Steering
    question: tuple[int, int] | None
    found: Lookup = field(default_factory=Lookup)
    query: Tensor | None = None
    values: Tensor | None = None
    clean: list[Tensor] = field(default_factory=list)
    _track: RequestState | None = field(default=None, init=False, repr=False)
    _tokens: int = field(default=0, init=False, repr=False)

    @property
    def settled(self) -> bool:
        """Whether its question has had the bank's answer, which then holds for every step."""
        return self.question is not None and self.query is not None and not self.found.unavailable

    @property
    def shared(self) -> SharedTerms | None:
        hit = self.found.correction
        return self.steering.skills[hit.skill] if hit and self.question else None


class Pass:
    """One forward call: `include` its rows, and then put the output of each of `layers` through `edit`."""

    def __init__(self, depth: int) -> None:
        self.layers: set[int] = set()
        self._depth = depth
        self._courses: dict[RequestState, Course] = {}
        self._ends: dict[int, corrections.Stretch] = {}
        self._pass: corrections.CallEdits | None = None

    def include(self, course: Course, origin: int, newest: int, starts_step: bool) -> None:
        """Among the call's tokens, its position 0 would be at `origin`, and its newest token is at `newest`."""
        track, length = _advance(course, newest - origin + 1, starts_step)
        if not track.idle:
            self._courses[track] = course
            self._ends[newest + 1] = corrections.Stretch(track, course._tokens - length, length)
            layer = course.steering.layer
            self.layers.update(range(layer, self._depth) if course.question else [layer])

    def edit(self, layer: int, hidden: Tensor) -> Tensor:
        """[tokens, width] -> the same, corrected."""
        if not self._pass:
            stretches, row = [], 0
            for end, stretch in sorted(self._ends.items()):
                stretches += [corrections.Stretch(None, 0, end - stretch.length - row), stretch]
                row = end
            self._pass = corrections.CallEdits(stretches, self._depth, Tensors(), self._look_up)
        corrected: Tensor = self._pass.edit(layer, hidden)
        for track, own in self._courses.items():
            if track.plan.layer == layer and not track.plan.whole_turn:
                own.clean = [state.to(hidden.dtype) for state in track.between(track.plan.start, own._tokens)]
        return corrected

    def _look_up(self, tracks: list[RequestState], queries: Floats) -> None:
        look_up(tracks, queries)
        for track, query in zip(tracks, queries, strict=True):
            own, steering, device = self._courses[track], track.steering, track.states[track.plan.start].device
            own.found, own.query, own.values = track.found, torch.from_numpy(query).to(device), None
            if hit := track.found.correction:
                process, result = (1, 1) if own.question else (steering.alpha_process, steering.alpha_result)
                own.values = torch.from_numpy(np.stack([process * hit.process, result * hit.result])).to(device)


def _advance(own: Course, context_tokens: int, starts_step: bool) -> tuple[RequestState, int]:
    """Its track, and how many of its tokens this call must read: at first, those from its question on."""
    if not own._track:
        own._track, own._tokens = RequestState(own.job, own.steering, context_tokens, own.question), context_tokens
        look_up_waiting([own._track])
        own.found = own._track.found
        return own._track, context_tokens - own._track.plan.keep
    own._tokens += 1
    if starts_step:
        own._track.begin_step(own._tokens)
    return own._track, 1
