"""100 model-written prompts that no bank should step in on. None is among those that the builder calibrates with."""

import dataclasses
import json
from pathlib import Path

from rlc_client import Corrector
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import ArmRunner, corrector_arm

PROMPTS = Path(__file__).with_name("everyday_prompts.txt").read_text().splitlines()
NEARBY = json.loads(Path(__file__).with_name("nearby_prompts.json").read_text(encoding="utf-8"))
"""For each data set, model-written prompts about its subject that do not ask for its task."""

_TOKENS = 32


def everyday_answers(runner: ArmRunner, corrector: Corrector) -> list[list[int]]:
    """The first tokens of each."""
    brief = dataclasses.replace(runner, max_new_tokens=_TOKENS)
    attempts = brief.run(corrector_arm("everyday", corrector), [Problem(each, "0") for each in PROMPTS])
    return [each.answer.token_ids for each in attempts]


def count_changed(plain: list[list[int]], others: list[list[int]]) -> int:
    return sum(ours != theirs for ours, theirs in zip(plain, others, strict=True))
