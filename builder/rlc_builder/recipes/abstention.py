"""Calibrates the threshold, so that a bank steps in on states like its own and leaves everyday requests alone."""

import logging
from collections.abc import Sequence
from importlib.resources import files

import numpy as np

from rlc_builder.lessons import step_bounds, step_keys
from rlc_builder.workshop import Workshop
from rlc_client.method.decoder import Job
from rlc_evaluator.journal import digest
from rlc_evaluator.progress import progress
from rlc_proto.contents import Contents
from rlc_proto.manifest import Settings
from rlc_proto.retrieval import index_of
from rlc_proto.vectors import Floats

ANSWER_TOKENS = 64

_log = logging.getLogger(__name__)


def everyday_prompts() -> list[str]:
    return files(__package__).joinpath("background.txt").read_text(encoding="utf-8").splitlines()


def everyday_similarities(shop: Workshop, bank: Contents) -> Floats:
    """For each of a fixed set of everyday prompts, the best similarity at any step of the plain model's answer."""
    layer, codec = bank.manifest.layer, shop.decoder.codec
    index = index_of(bank)
    if bank.manifest.skills:  # no answer is needed, and no skill's gate has met these
        queries = shop.decoder.queries_for(bank.manifest, everyday_prompts(), shop.system_prompt)
        return np.array([each.best_similarity or 0.0 for each in index.lookup(queries, Settings())], np.float32)

    def best(questions: Sequence[str]) -> list[float]:
        prompts = [codec.prompt(question, shop.system_prompt) for question in questions]
        name = digest("everyday", shop.weights, prompts, layer)
        if name not in shop.scratch:
            queries = {}
            with progress("Answering everyday prompts", len(prompts)) as bar:
                for job, answer, states in shop.decoder.run([Job(p, ANSWER_TOKENS) for p in prompts], record=[layer]):
                    steps = [*(step.token_ids for step in answer.steps), []]  # and the query after the last
                    queries[str(job)] = step_keys(states[layer], step_bounds(len(prompts[job]), steps))
                    bar.update()
            shop.scratch.put(name, queries)
        saved = shop.scratch.get(name)
        found = (index.lookup(saved[str(job)].numpy(), Settings(top_k=1)) for job in range(len(prompts)))
        return [max(lookup.best_similarity or 0.0 for lookup in lookups) for lookups in found]

    return np.array(shop.team.map(best, everyday_prompts()), np.float32)


def calibrate(own: Floats, everyday: Floats, share: float = 0.03) -> float:
    """The threshold, from the best similarities of held-out steps of the bank's kind, and of everyday prompts.

    It lies midway between the two, which leaves room for problems worded in other ways. Where they overlap,
    abstaining on all but that `share` comes first, as long as the bank keeps three quarters of its own steps.
    """
    floor = float(np.quantile(everyday, 1 - share))
    low, ceiling = np.quantile(own, [0.02, 0.25]).tolist()
    if floor > ceiling:
        _log.warning(
            "warning: at this layer the bank's problems look like everyday prompts; it will step in on those too"
        )
    return float(min(max((floor + low) / 2, floor), ceiling))
