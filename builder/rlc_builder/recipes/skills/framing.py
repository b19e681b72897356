"""The conversations that a question is read in while a skill is fitted, so that it does not lean on any one."""

import json
import random
from collections.abc import Sequence
from importlib.resources import files

from rlc_builder.lessons import Frame, Lesson
from rlc_builder.recipes.abstention import everyday_prompts
from rlc_client.method.conversation import tools_of
from rlc_client.method.steps import SYSTEM_PROMPT

_FRAMES = 24
_EXCHANGES = (0, 1, 0, 1, 2, 1)
_OWN_SHARE = 1 / 3
_OWN_SHARE_OF_AN_EPOCH = 0.6


def everyday_questions() -> list[str]:
    """Model-written requests of many kinds, which no skill should step in on."""
    return [*everyday_prompts(), *files(__package__).joinpath("everyday.txt").read_text(encoding="utf-8").splitlines()]


def varied_frames(system_prompt: str, lessons: Sequence[Lesson]) -> list[Frame]:
    """Other system prompts, and earlier turns: everyday ones, and some of the shorter lessons.

    If any lesson has earlier turns of its own, none is used so: it could change what a later question means.
    """
    known = json.loads(files(__package__).joinpath("conversations.json").read_text(encoding="utf-8"))
    if any(len(each.problem.conversation or ()) > 2 or tools_of(each.problem.asked) for each in lessons):
        lessons = []
    shorter = sorted(((each.problem.question, each.text) for each in lessons), key=lambda pair: len("".join(pair)))
    sources = known["exchanges"], shorter[: len(shorter) // 2 + 1] or known["exchanges"]
    prompts = [*known["system_prompts"], SYSTEM_PROMPT, system_prompt, system_prompt]
    rng, frames = random.Random(0), []
    for number in range(_FRAMES):
        exchanges = [rng.choice(rng.choice(sources)) for _ in range(_EXCHANGES[number % len(_EXCHANGES)])]
        frames.append(Frame(prompts[number % len(prompts)], tuple((asked, said) for asked, said in exchanges)))
    return frames


def drawn_frames(system_prompt: str, frames: Sequence[Frame], count: int, epoch: int) -> list[Frame]:
    """A frame for each of `count` questions, drawn anew for every epoch. Most have the bank's own prompt alone."""
    rng = random.Random(f"frames {epoch}")
    return [Frame(system_prompt) if rng.random() < _OWN_SHARE_OF_AN_EPOCH else rng.choice(frames) for _ in range(count)]


def two_framings(system_prompt: str, frames: Sequence[Frame], count: int) -> tuple[list[Frame], list[Frame]]:
    """Two frames for each of `count` questions. In the first, a third of them have the bank's own prompt alone."""
    rng, own = random.Random(0), Frame(system_prompt)
    pairs = [(own, rng.choice(frames))[:: 1 if rng.random() < _OWN_SHARE else -1] for _ in range(count)]
    return [first for first, _ in pairs], [second for _, second in pairs]
