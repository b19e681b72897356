"""ReBalance (Li et al.): steers between overthinking and underthinking, by the confidence of the latest steps."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit

from rlc_client.method.corrector import Corrector
from rlc_client.method.jobs import Job, Steering
from rlc_evaluator.baselines.calibration import Calibration
from rlc_evaluator.baselines.watching import Seen, Watcher
from rlc_evaluator.journal import digest
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import Arm, ArmAnswer, corrector_arm
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Record
from rlc_proto.retrieval import Correction, Lookup
from rlc_proto.vectors import Floats

STRENGTHS = (1.0, 0.5, 2.0)
QUANTILES = (0.25, 0.75)
WINDOW = 2

_LEAST_STEPS = 8
_PROBED_STEPS = 2000
_TINY = 1e-6


class Balance(Record):
    """`direction` leads from the underthinking prototype to the overthinking one. The pairs are (low, high)."""

    layer: int
    direction: list[float]
    confidence: tuple[float, float]
    variance: tuple[float, float]

    def weight(self, confidence: float, variance: float) -> float:
        """The multiple of `direction` to add: negative below the high confidence, and positive above it.

        It is -1/2 at the low confidence, and twice that for a step that overthinks; +1/2 for a step that
        underthinks with full confidence.
        """
        (low, high), (calm, restless) = self.confidence, self.variance

        def beyond(c: float, v: float) -> float:
            """From 0 to 1 as both margins turn positive, within about a tenth of the quantiles' distance."""
            return float(expit(10 * c / (high - low + _TINY)) * expit(10 * v / (restless - calm + _TINY)))

        moderate, underthinking = (0.5 / math.tanh(gap + _TINY) for gap in (high - low, 1 - high))
        amplitude = moderate + moderate * beyond(low - confidence, variance - restless)
        if confidence > high:
            amplitude = moderate + (underthinking - moderate) * beyond(confidence - high, calm - variance)
        return amplitude * math.tanh(confidence - high)


def mood(steps: Sequence[Seen]) -> tuple[float, float]:
    """The last step's confidence, and the variance of the confidence over the last WINDOW steps."""
    confidences = [step.confidence for step in steps[-WINDOW:]]
    return confidences[-1], float(np.var(confidences))


def probe_error(states: Floats, confidence: Floats) -> float:
    """[steps, width] and [steps] -> the leave-one-out squared error of a ridge regression of one on the other."""
    centred = (states - states.mean(axis=0)).astype(np.float64)
    kernel = centred @ centred.T
    inverse = np.linalg.inv(kernel + (kernel.diagonal().mean() + _TINY) * np.eye(len(kernel)))
    return float(np.square(inverse @ (confidence - confidence.mean()) / inverse.diagonal()).mean())


def fit(calibration: Calibration) -> Balance:
    """On every step but the first, which has no variance yet and follows a prompt, not a step."""
    traces = calibration.traces
    moods = np.array([mood(trace.steps[: n + 1]) for trace in traces for n in range(1, len(trace.steps))], np.float32)
    if len(moods) < _LEAST_STEPS:
        raise InvalidInput(
            f"rebalance needs {_LEAST_STEPS} steps that follow another, and the model's {len(traces)} calibration "
            f"answers have {len(moods)}; give more problems, or more tokens"
        )
    states = {layer: np.concatenate([trace.states[layer][1:] for trace in traces]) for layer in traces[0].states}
    confidence, variance = moods.T
    layer = min(states, key=lambda n: probe_error(states[n][:_PROBED_STEPS], confidence[:_PROBED_STEPS]))
    (low, high), (calm, restless) = np.quantile(moods, QUANTILES, axis=0).T.tolist()
    over, under = (
        states[layer][by_confidence & by_variance if (by_confidence & by_variance).any() else by_confidence].mean(0)
        for by_confidence, by_variance in (
            (confidence <= low, variance >= restless),
            (confidence >= high, variance <= calm),
        )
    )
    return Balance.of(layer=layer, direction=(over - under).tolist(), confidence=(low, high), variance=(calm, restless))


def rebalance_arm(balance: Balance, plain: Corrector, strength: float) -> Arm:
    decoder, direction = plain.decoder, np.array(balance.direction, np.float32)

    def solve(problems: Sequence[Problem], max_new_tokens: int) -> Iterator[ArmAnswer]:
        watchers = [Watcher(decoder.codec, max_new_tokens) for _ in problems]

        def push(steps: Sequence[Seen]) -> Correction:
            return Correction(balance.weight(*mood(steps)) * direction, np.zeros_like(direction), (0,), ())

        def lookup(jobs: list[int], _queries: Floats) -> list[Lookup]:
            return [Lookup(None, push(steps) if (steps := watchers[job].steps) else None) for job in jobs]

        jobs = [
            Job(decoder.codec.prompt(problem.asked, plain.system_prompt), max_new_tokens, observe=watcher)
            for problem, watcher in zip(problems, watchers, strict=True)
        ]
        for job, answer, _ in decoder.run(jobs, Steering(balance.layer, lookup, strength, 0.0)):
            yield ArmAnswer(job, answer)

    identity = ["rebalance", corrector_arm("native", plain).identity, digest(balance.model_dump()), strength]
    return Arm("rebalance", identity, solve, settings={"layer": balance.layer, "strength": strength})
