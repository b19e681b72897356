"""STEER (Lee et al.): the small model drafts each step, and the large one writes those that it is unsure of."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax

from rlc_client.method.corrector import Corrector
from rlc_evaluator.baselines.calibration import Calibration
from rlc_evaluator.baselines.handover import handover_arm
from rlc_evaluator.baselines.large import LargeModel
from rlc_evaluator.baselines.watching import Seen
from rlc_evaluator.runs import Arm
from rlc_proto.manifest import Record

THRESHOLD = 0.5
THRESHOLDS = (0.1, 0.5)

_ROUNDS = 200
_LEAST_DEVIATION = 1e-3


class Mixture(Record):
    """Two Gaussians over steps' mean largest logits: the unsure one, then the confident one."""

    weights: tuple[float, float]
    means: tuple[float, float]
    deviations: tuple[float, float]

    def shares(self, scores: ArrayLike) -> NDArray[np.float64]:
        """[steps] -> each Gaussian's posterior [steps, 2]."""
        z = (np.asarray(scores)[:, None] - self.means) / self.deviations
        return np.asarray(softmax(np.log(np.divide(self.weights, self.deviations)) - z * z / 2, axis=1))

    def confident(self, score: float) -> float:
        """The posterior of the confident Gaussian, which never falls as the score rises.

        Far out, the wider of two Gaussians wins on both sides. So the score stops where the posterior would turn.
        """
        (unsure, sure), (a, b) = self.means, 1 / np.square(self.deviations)
        if a != b:
            turn = (a * unsure - b * sure) / (a - b)
            score = max(score, turn) if a > b else min(score, turn)
        return float(self.shares([score])[0, 1])


def fit_mixture(scores: Sequence[float]) -> Mixture:
    """By expectation-maximisation, from a split at the median."""
    points = np.array(scores)
    shares = np.column_stack([points <= np.median(points), points >= np.median(points)]).astype(np.float64)
    for _ in range(_ROUNDS):
        sizes = shares.sum(axis=0) + 1e-9
        means = points @ shares / sizes
        spreads = np.sqrt((shares * np.square(points[:, None] - means)).sum(axis=0) / sizes)
        spreads = spreads.clip(max(_LEAST_DEVIATION, points.std() / 10))  # or one may shrink onto a repeated step
        parts = {"weights": sizes / sizes.sum(), "means": means, "deviations": spreads}
        mixture = Mixture.of(**{name: pair[means.argsort()].tolist() for name, pair in parts.items()})
        shares = mixture.shares(points)
    return mixture


def fit(calibration: Calibration) -> Mixture:
    return fit_mixture([step.mean_logit for trace in calibration.traces for step in trace.steps])


def steer_arm(large: LargeModel, mixture: Mixture, plain: Corrector, threshold: float = THRESHOLD) -> Arm:
    def unsure(step: Seen) -> bool:
        return step.ended and mixture.confident(step.mean_logit) < threshold

    return handover_arm("steer", plain, large, unsure, {"threshold": threshold}, mixture.model_dump())
