"""GlimpRouter (Zeng et al.): the large model writes each step whose first token the small one hesitates over."""

import numpy as np

from rlc_client.method.corrector import Corrector
from rlc_evaluator.baselines.calibration import Calibration
from rlc_evaluator.baselines.handover import handover_arm
from rlc_evaluator.baselines.large import LargeModel
from rlc_evaluator.runs import Arm
from rlc_proto.manifest import Record

THRESHOLD = 1.0
"""In nats; its authors' default."""

SHARES = (0.25, 0.5)


class Thresholds(Record):
    """Entropies differ from model to model. These would hand over the SHARES of the plain model's steps."""

    candidates: list[float]


def fit(calibration: Calibration) -> Thresholds:
    entropies = [step.first_entropy for trace in calibration.traces for step in trace.steps]
    return Thresholds.of(candidates=np.quantile(entropies, 1 - np.array(SHARES)).round(3).tolist())


def glimprouter_arm(large: LargeModel, plain: Corrector, threshold: float = THRESHOLD) -> Arm:
    settings = {"threshold": threshold}
    return handover_arm("glimprouter", plain, large, lambda step: step.first_entropy >= threshold, settings)
