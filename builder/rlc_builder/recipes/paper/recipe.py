"""`--recipe paper`: screen, repair uncertain steps under guidance, and keep the differences where that ended right."""

import base64
import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from rlc_builder.lessons import step_bounds
from rlc_builder.recipes.interface import QUANTILE as QUANTILE
from rlc_builder.recipes.interface import BuildOptions, Recipe, Sizes, Workload
from rlc_builder.recipes.paper.repair import Repairer, Trajectory
from rlc_builder.recipes.paper.uncertainty import uncertainty, uncertainty_layers
from rlc_builder.teachers import Teacher
from rlc_builder.workshop import Workshop
from rlc_evaluator.grading import EDITION
from rlc_evaluator.journal import digest
from rlc_evaluator.problems import Problem
from rlc_evaluator.progress import progress
from rlc_evaluator.runs import corrector_arm
from rlc_proto.contents import Contents, Entries
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Evidence
from rlc_proto.vectors import pack, unpack

LAYER = -4

_CALIBRATION_ANSWERS = 48
_BATCHES_A_GROUP = 4

_log = logging.getLogger(__name__)


class PaperRecipe(Recipe):
    name = "paper"

    def usual_layers(self, depth: int) -> list[int]:
        return [max(0, depth + LAYER)]

    def repairs(self, options: BuildOptions) -> bool:
        return True

    def sizes(self, work: Workload, options: BuildOptions) -> Sizes:
        return Sizes(entries := round(work.count * work.steps), memory=5 * 12 * work.width * entries)

    def make(
        self,
        shop: Workshop,
        problems: Sequence[Problem],
        teacher: Teacher,
        options: BuildOptions,
        parent: Contents | None,
    ) -> Contents:
        layer, *others = self.layers(shop.decoder.anatomy.num_layers, options.layers)
        if others:
            raise InvalidInput("--recipe paper builds at one layer; `rlc tune` chooses among several")
        shop = self.keyed(shop, (), options.encoder)
        new = build_paper(shop, problems, teacher, layer, options.uncertainty_quantile, options.uncertainty_threshold)
        if not parent:
            return new
        entries = Entries.join([parent.entries, new.entries], new.manifest.width)
        return parent.derive(entries, {}, origin=new.manifest.origin)


def build_paper(
    shop: Workshop,
    problems: Sequence[Problem],
    teacher: Teacher,
    layer: int,
    quantile: float = QUANTILE,
    threshold: float | None = None,
) -> Contents:
    """Without a `threshold`, a step is uncertain above that `quantile` of the wrong answers' steps."""
    teacher.check(problems)
    wrong = _screen(shop, problems)
    _log.info("The plain model gets %d of %d wrong", len(wrong), len(problems))
    if threshold is None:
        sample = wrong[:: max(1, len(wrong) // _CALIBRATION_ANSWERS)]
        scores = [score for each in shop.team.map(lambda share: _uncertainties(shop, share), sample) for score in each]
        threshold = float(np.quantile(scores, quantile)) if scores else 0.0
    repaired = shop.team.map(lambda share: _repair(shop, share, teacher, layer, threshold), wrong)

    width = shop.decoder.anatomy.width
    kept = [entry for entries in repaired for entry in entries]
    vectors = unpack(b"".join(base64.b64decode(entry["vectors"]) for entry in kept), width)
    entries = Entries(vectors[0::3], vectors[1::3], vectors[2::3], [Evidence(**entry["evidence"]) for entry in kept])
    origin = {
        "recipe": "paper",
        "teacher": teacher.name,
        "guidance": shop.guidance,
        "problems": str(len(problems)),
        "wrong": str(len(wrong)),
        "repaired": str(sum(map(bool, repaired))),
        "uncertainty_threshold": repr(threshold),
    }
    _log.info("Guidance repaired %s of them, which gives %d entries", origin["repaired"], len(entries))
    return Contents(shop.manifest(layer, origin=origin), entries)


def _screen(shop: Workshop, problems: Sequence[Problem]) -> list[Trajectory]:
    """The problems that the plain model gets wrong, each with that answer proposed."""
    arm = corrector_arm("native", shop.corrector(None))

    def wrong_steps(share: Sequence[Problem]) -> list[list[list[int]]]:
        attempts = shop.runner.run(arm, share, "Screening")
        return [[] if each.grade.correct else [step.token_ids for step in each.answer.steps] for each in attempts]

    return [
        Trajectory(problem, shop.decoder.codec.prompt(problem.asked, shop.system_prompt), steps)
        for problem, steps in zip(problems, shop.team.map(wrong_steps, problems), strict=True)
        if steps
    ]


def _uncertainties(shop: Workshop, answers: Sequence[Trajectory]) -> list[list[float]]:
    """Of each answer's steps. Journalled, because the threshold is part of the key of all that follows."""
    anatomy, journal = shop.decoder.anatomy, shop.runner.journal
    contexts = [[*each.prompt, *(token for step in each.proposed for token in step)] for each in answers]
    keys = [digest("uncertainty", shop.weights, context) for context in contexts]
    todo = [number for number, key in enumerate(keys) if key not in journal]
    with progress("Calibrating uncertainty", len(keys), len(keys) - len(todo)) as bar:
        for job, _, states in shop.decoder.states([contexts[n] for n in todo], uncertainty_layers(anatomy.num_layers)):
            answer = answers[todo[job]]
            steps = step_bounds(len(answer.prompt), answer.proposed)
            journal.put_json(keys[todo[job]], [uncertainty(anatomy, states, start, end) for start, end in steps])
            bar.update()
    return [journal.get_json(key) for key in keys]


def _repair(
    shop: Workshop, wrong: Sequence[Trajectory], teacher: Teacher, layer: int, threshold: float
) -> list[list[dict[str, Any]]]:
    """Each one's entries, as JSON. Work goes in groups, and a stop loses only the decoding of the current one."""
    journal, repairer = shop.runner.journal, Repairer(shop, teacher, layer, threshold)
    setup = shop.weights, teacher.name, layer, threshold, shop.runner.max_new_tokens, shop.guidance, EDITION
    keys = [digest("repair", setup, each.prompt, dataclasses.astuple(each.problem)) for each in wrong]
    todo = [(key, each) for key, each in zip(keys, wrong, strict=True) if key not in journal]
    size = _BATCHES_A_GROUP * shop.decoder.batch_size
    with progress("Repairing", len(keys), len(keys) - len(todo)) as bar:
        for group in (todo[start : start + size] for start in range(0, len(todo), size)):
            repairer.run([trajectory for _, trajectory in group], bar.update)
            for key, trajectory in group:
                journal.put_json(key, _entries(shop, trajectory))
    return [journal.get_json(key) for key in keys]


def _entries(shop: Workshop, trajectory: Trajectory) -> list[dict[str, Any]]:
    """None unless the trajectory ended right."""
    decode, tokens, problem = shop.decoder.codec.decode, trajectory.accepted, trajectory.problem
    if not trajectory.repairs or not shop.runner.grade(decode(tokens), problem).correct:
        return []
    entries = []
    for repair in trajectory.repairs:
        prefix, through = decode(tokens[: repair.start]), decode(tokens[: repair.start + len(repair.new_step)])
        evidence = Evidence(
            **problem.as_evidence(),
            prefix=prefix,
            bad_step=decode(repair.bad_step),
            guidance=str(repair.advice[-1]),
            corrected_step=through[len(prefix) :],
            continuation=decode(tokens)[len(through) :],
        )
        vectors = pack(torch.stack([repair.key, repair.process, repair.result]).numpy())
        entries.append({"vectors": base64.b64encode(vectors).decode(), "evidence": evidence.model_dump()})
    return entries
