"""Fits the baselines and makes their arms."""

import random
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from rlc_client.method.corrector import Corrector
from rlc_client.method.decoder import Decoder
from rlc_evaluator.baselines import glimprouter, pds, rebalance, steer
from rlc_evaluator.baselines.calibration import Calibration
from rlc_evaluator.baselines.handover import handover_arm
from rlc_evaluator.baselines.large import LargeModel, LocalLarge
from rlc_evaluator.overlap import not_among
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import Arm, ArmRunner, corrector_arm
from rlc_proto.errors import InvalidInput

CALIBRATION_PROBLEMS = 200


class Baselines:
    """Arms with the model and the prompt of `corrector`, and the budget of `runner`.

    They are fitted on a seeded sample of `limit` problems of `calibration`, never on those in `tested`. Each has one
    setting, a strength or a threshold, which is chosen there too unless `settings` fixes it. Without calibration
    problems the thresholds have defaults, and `steer` fits its mixture on the tested questions, which takes no gold.
    """

    def __init__(
        self,
        corrector: Corrector,
        runner: ArmRunner,
        tested: Sequence[Problem],
        calibration: Sequence[Problem] = (),
        large: LargeModel | None = None,
        settings: Mapping[str, float] | None = None,
        limit: int = CALIBRATION_PROBLEMS,
    ) -> None:
        unseen = not_among((problem.question for problem in tested), calibration)
        if calibration and not unseen:
            raise InvalidInput("every calibration problem is also a test problem; calibrate on training problems")
        pool = unseen or list(tested)
        plain = _plain(corrector.decoder, corrector.system_prompt)
        self._calibration = Calibration(plain, runner, random.Random(0).sample(pool, min(limit, len(pool))))
        self._calibrated = bool(unseen)
        self._large = large
        self._settings = settings or {}

    def make(self, name: str, system_prompt: str | None = None) -> Arm:
        """With a `system_prompt`, the arm answers under that; the fit stays as it is."""
        fitting = self._calibration.plain
        plain = fitting if system_prompt is None else _plain(fitting.decoder, system_prompt)
        if name == "large":
            large = self._large_for(name)
            if isinstance(large, LocalLarge):
                return corrector_arm(name, _plain(large.decoder, plain.system_prompt))
            return handover_arm(name, plain, large, lambda _: True, {})
        arm, candidates = self._method(name)
        if name in self._settings:
            return arm(plain, self._settings[name])
        if not self._calibrated:
            return arm(plain, steer.THRESHOLD if name == "steer" else glimprouter.THRESHOLD)
        return arm(plain, self._calibration.best(partial(arm, fitting), candidates()))

    def _method(self, name: str) -> tuple[Callable[[Corrector, float], Arm], Callable[[], Sequence[float]]]:
        """How to make the arm at a setting, and the settings worth a trial."""
        fitted = self._calibration.fitted
        if name in ("pds", "rebalance") and not self._calibrated:
            raise InvalidInput(f"the {name} arm needs --calibration PROBLEMS")
        match name:
            case "pds":
                return partial(pds.pds_arm, fitted(pds.Prototypes, pds.fit)), lambda: pds.STRENGTHS
            case "rebalance":
                balance = fitted(rebalance.Balance, rebalance.fit)
                return partial(rebalance.rebalance_arm, balance), lambda: rebalance.STRENGTHS
            case "steer":
                large = self._large_for(name)
                return partial(steer.steer_arm, large, fitted(steer.Mixture, steer.fit)), lambda: steer.THRESHOLDS
            case "glimprouter":
                arm = partial(glimprouter.glimprouter_arm, self._large_for(name))
                return arm, lambda: fitted(glimprouter.Thresholds, glimprouter.fit).candidates
        raise InvalidInput(f"there is no arm {name!r}")

    def _large_for(self, name: str) -> LargeModel:
        if self._large is None:
            raise InvalidInput(f"the {name} arm needs --large-model")
        return self._large


def _plain(decoder: Decoder, system_prompt: str) -> Corrector:
    return Corrector.on(decoder, None, system_prompt=system_prompt, strict=True)
