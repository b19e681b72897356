"""PDS (Kayan and Zhang): steers by the prompt's projection on prototypes of what asking for reasoning changes."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.cluster.vq import kmeans2

from rlc_client.method.corrector import Corrector
from rlc_client.method.jobs import Job, Steering
from rlc_evaluator.baselines.calibration import Calibration
from rlc_evaluator.journal import digest
from rlc_evaluator.problems import Problem
from rlc_evaluator.progress import progress
from rlc_evaluator.runs import Arm, ArmAnswer, corrector_arm
from rlc_proto.manifest import Record
from rlc_proto.retrieval import Correction, Lookup
from rlc_proto.vectors import Floats

STRENGTHS = (1.0, -1.0, 4.0, -4.0)
"""Of both signs: where a model's states point away from the prototypes, so does their projection."""

MAX_PROTOTYPES = 12

_REASON = "{question}\n\nThink it through step by step."


class Prototypes(Record):
    layer: int
    vectors: list[list[float]]


def cluster(differences: Floats) -> Floats:
    """[problems, width] -> k-means centres [k, width], with k at the elbow of the unexplained variance."""
    points, trials = differences.astype(np.float64), []
    for count in range(1, min(MAX_PROTOTYPES, len(np.unique(points, axis=0))) + 1):
        with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which is dropped
            centres, labels = kmeans2(points, count, iter=25, minit="++", seed=0)
        trials.append((centres[np.unique(labels)], np.square(points - centres[labels]).sum()))
    left = np.array([unexplained for _, unexplained in trials])
    elbow = int((np.linspace(left[0], left[-1], len(left)) - left).argmax())
    return np.asarray(trials[elbow][0], np.float32)


def project(states: Floats, prototypes: Floats) -> Floats:
    """[rows, width] and [k, width] -> each state's mean projection on the prototypes, [rows, width]."""
    unit = prototypes / np.linalg.norm(prototypes, axis=1, keepdims=True).clip(1e-12)
    return np.asarray(states @ unit.T @ unit / len(unit), np.float32)


def fit(calibration: Calibration) -> Prototypes:
    """A difference is the last prompt state when reasoning is asked for, less that of the bare question."""
    decoder, questions = calibration.decoder, [problem.transcript for problem in calibration.problems]
    layer = decoder.anatomy.num_layers // 2
    reasoning = [calibration.prompt(_REASON.format(question=question)) for question in questions]
    neutral = [decoder.codec.prompt(question, "") for question in questions]
    differences = np.zeros((len(questions), decoder.anatomy.width), np.float32)
    with progress("Calibrating (prototypes)", 2 * len(questions)) as bar:
        for sign, prompts in ((1, reasoning), (-1, neutral)):
            for job, _, states in decoder.states(prompts, [layer]):
                differences[job] += sign * states[layer][-1].float().numpy()
                bar.update()
    return Prototypes.of(layer=layer, vectors=cluster(differences).tolist())


def pds_arm(prototypes: Prototypes, plain: Corrector, strength: float) -> Arm:
    decoder, vectors = plain.decoder, np.array(prototypes.vectors, np.float32)

    def solve(problems: Sequence[Problem], max_new_tokens: int) -> Iterator[ArmAnswer]:
        steered: set[int] = set()

        def lookup(jobs: list[int], queries: Floats) -> list[Lookup]:
            found = [
                Lookup() if job in steered else Lookup(None, Correction(push, np.zeros_like(push), (0,), ()))
                for job, push in zip(jobs, project(queries, vectors), strict=True)
            ]
            steered.update(jobs)
            return found

        jobs = [Job(decoder.codec.prompt(problem.asked, plain.system_prompt), max_new_tokens) for problem in problems]
        for job, answer, _ in decoder.run(jobs, Steering(prototypes.layer, lookup, strength, 0.0)):
            yield ArmAnswer(job, answer)

    settings = {"layer": prototypes.layer, "prototypes": len(vectors), "strength": strength}
    identity = ["pds", corrector_arm("native", plain).identity, digest(prototypes.vectors), settings]
    return Arm("pds", identity, solve, settings=settings)
