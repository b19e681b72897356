"""What is looked up, and what is added where, within one forward call. It knows nothing of caches or of tokens."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rlc_client.engines.transformers.devices import indices
from rlc_client.method.jobs import Steering
from rlc_client.method.skills import Shared
from rlc_proto.retrieval import Lookup


@dataclass(eq=False)
class Course:
    """One answer's corrections so far. `question` is (start, end) in its context, if its bank has skills."""

    job: int
    steering: Steering
    question: tuple[int, int] | None
    found: Lookup = field(default_factory=Lookup)
    query: Tensor | None = None
    values: Tensor | None = None
    """[2, width]: process and result, if the step is corrected. A skill's strengths are not in them yet."""
    clean: list[Tensor] = field(default_factory=list)
    """Uncorrected states of the last context token and of the step's tokens fed so far."""

    @property
    def settled(self) -> bool:
        """Whether its question has had the bank's answer, which then holds for every step."""
        return self.question is not None and self.query is not None and not self.found.unavailable

    @property
    def shared(self) -> Shared | None:
        hit = self.found.correction
        return self.steering.skills[hit.skill] if hit and self.question else None


class _Place(NamedTuple):
    """Where a course's position 0 would be among a call's tokens, and where its newest token is."""

    origin: int
    newest: int
    starts_step: bool


class _Group(NamedTuple):
    """Tokens that get the same terms. Each has a role, a value [width] and a strength [1]."""

    layer: int
    shared: Shared | None
    tensors: tuple[Tensor, Tensor, Tensor, Tensor]


class Pass:
    """Only each course's newest token is corrected: with process if it starts a step, or else with result."""

    def __init__(self, depth: int) -> None:
        self.layers: set[int] = set()
        """The blocks whose output must go through `edit`."""
        self._depth = depth
        self._places: dict[int, dict[Course, _Place]] = {}
        self._groups: list[_Group] = []

    def include(self, course: Course, origin: int, newest: int, starts_step: bool) -> None:
        if course.settled and course.values is None:
            return
        layer = course.steering.layer
        self._places.setdefault(layer, {})[course] = _Place(origin, newest, starts_step)
        self.layers.update(range(layer, self._depth) if course.question else [layer])

    def edit(self, layer: int, hidden: Tensor) -> Tensor:
        """[tokens, width] -> the same, corrected."""
        if places := self._places.get(layer):
            _look_up(places, hidden)
            self._groups += _groups(layer, places, hidden.device)
        for group in self._groups:
            term = group.shared.at(layer - group.layer, hidden.device) if group.shared else None
            if term or layer == group.layer:
                targets, roles, values, strengths = (each.to(hidden.device) for each in group.tensors)
                added = strengths * term(hidden[targets], values, roles) if term else values
                hidden = hidden.index_add(0, targets, added.to(hidden.dtype))
        return hidden


def _look_up(places: dict[Course, _Place], hidden: Tensor) -> None:
    """Keeps each course's newest state, and asks the bank for those that start a step."""
    asking: dict[Steering, dict[Course, Tensor]] = {}
    newest = hidden[indices([place.newest for place in places.values()], hidden.device)]
    for (course, place), state in zip(places.items(), newest, strict=True):
        course.clean.append(state)
        if not place.starts_step:
            continue
        if not course.settled:
            asking.setdefault(course.steering, {})[course] = _query(course, place, hidden)
        course.clean = course.clean[-1:]

    for steering, queries in asking.items():
        lookups = steering.lookup([course.job for course in queries], torch.stack([*queries.values()]).cpu().numpy())
        for (course, query), found in zip(queries.items(), lookups, strict=True):
            course.query, course.found, course.values = query, found, None
            if hit := found.correction:
                process, result = (1, 1) if course.question else (steering.alpha_process, steering.alpha_result)
                values = torch.from_numpy(np.stack([process * hit.process, result * hit.result]))
                course.values = values.to(hidden.device, torch.float32, non_blocking=True)


def _query(course: Course, place: _Place, hidden: Tensor) -> Tensor:
    if course.question is None:
        # Before step 1, `clean` is the prompt's last state; later, that of a context token and a whole step.
        return torch.stack(course.clean[1:] or course.clean).float().mean(dim=0)
    if course.query is not None:
        return course.query
    start, end = course.question
    return hidden[place.origin + start : place.origin + end].float().mean(dim=0)


def _groups(layer: int, places: dict[Course, _Place], device: torch.device) -> list[_Group]:
    members: dict[Shared | None, list[tuple[int, int, Tensor, float]]] = {}
    for course, place in places.items():
        if course.values is not None:
            role, shared, steering = int(not place.starts_step), course.shared, course.steering
            strength = (steering.alpha_process, steering.alpha_result)[role] * shared.scale[role] if shared else 1
            members.setdefault(shared, []).append((place.newest, role, course.values[role], strength))
    groups = []
    for shared, tokens in members.items():
        targets, roles, values, strengths = zip(*tokens, strict=True)
        column = torch.tensor(strengths, dtype=torch.float32, device="cpu").to(device, non_blocking=True)[:, None]
        tensors = indices(targets, device), indices(roles, device), torch.stack(values), column
        groups.append(_Group(layer, shared, tensors))
    return groups
