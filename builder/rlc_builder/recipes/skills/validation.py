"""Scores a version with skills on lessons, under any settings."""

from collections.abc import Sequence

import numpy as np
import torch

from rlc_builder.lessons import Reader, Reading
from rlc_builder.recipes.descent import in_calls
from rlc_builder.recipes.held_out import HeldOut
from rlc_client.engines.transformers.terms import Shared
from rlc_proto.contents import Contents
from rlc_proto.manifest import Evidence, Settings
from rlc_proto.skills import Terms, terms_name


class SkillValidation(HeldOut):
    """It has one key for each lesson, its question's."""

    def _read(self, reader: Reader, readings: Sequence[Reading]) -> tuple[torch.Tensor, list[Evidence]]:
        return reader.question_keys(readings, self._likelihood.layer), [reader.summary(each) for each in readings]

    @property
    def first(self) -> np.typing.NDArray[np.bool_]:
        return np.ones(len(self.readings), bool)

    @torch.no_grad()
    def loss(self, bank: Contents, settings: Settings | None = None) -> float:
        manifest, settings = bank.manifest, settings or bank.manifest.settings
        found, total = self.retrieve(bank, settings)[0], torch.zeros(())
        values = torch.from_numpy(np.hstack([found.process, found.result]))
        for skill in range(len(manifest.skills)):
            terms = Terms.from_bytes(bank.attachments[terms_name(skill)], manifest.width)
            shared = Shared(terms, manifest.num_layers - manifest.layer)
            strengths = settings.alpha_process * shared.scale[0], settings.alpha_result * shared.scale[1]
            own = [n for n in self._team.mine(range(len(self.readings))) if found.skills[n] == skill]
            for group in in_calls(self.readings, own):
                readings = [self.readings[number] for number in group]
                total += self._likelihood.skill_loss(readings, values[group], shared.terms, strengths)
        return float(self._team.sum(total)) / len(self.readings)
