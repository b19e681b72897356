"""Scores banks that have an entry for each step, on lessons that they were not fitted to."""

from collections.abc import Sequence

import numpy as np
import torch

from rlc_builder.lessons import Reader, Reading
from rlc_builder.recipes.held_out import HeldOut
from rlc_builder.recipes.held_out import clearly_best as clearly_best
from rlc_builder.recipes.stepwise.fitting import in_calls
from rlc_proto.contents import Contents
from rlc_proto.manifest import Evidence, Settings


class Validation(HeldOut):
    def _read(self, reader: Reader, readings: Sequence[Reading]) -> tuple[torch.Tensor, list[Evidence]]:
        evidence = [item for reading in readings for item in reader.evidence(reading)]
        return reader.keys(readings, self._likelihood.layer), evidence

    @property
    def first(self) -> np.typing.NDArray[np.bool_]:
        return np.array([step == 0 for reading in self.readings for step in range(len(reading.steps))])

    @torch.no_grad()
    def loss(self, bank: Contents, settings: Settings | None = None) -> float:
        settings, team = settings or bank.manifest.settings, self._team
        found, _ = self.retrieve(bank, settings)
        scaled = np.hstack([settings.alpha_process * found.process, settings.alpha_result * found.result])
        total = torch.zeros(())
        for group, rows in in_calls(self.readings, team.mine(range(len(self.readings)))):
            total += self._likelihood.losses(group, torch.from_numpy(scaled)[rows]).sum()
        return float(team.sum(total)) / len(self.readings)
