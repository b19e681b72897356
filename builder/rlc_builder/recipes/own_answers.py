"""Lessons in the model's own words: its right answers, and sampled ones that end right where its first did not."""

from collections.abc import Iterator, Sequence
from functools import partial

from rlc_builder.lessons import Lesson
from rlc_builder.workshop import Workshop
from rlc_client.method.sampling import Sampling
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import Arm, ArmAnswer, corrector_arm

SAMPLES = 1
"""For each problem that the model gets wrong, at most."""
_TEMPERATURE = 0.7


def own_lessons(shop: Workshop, given: Sequence[Lesson], retry: bool = True) -> list[Lesson]:
    """In the place of the `given` ones. A problem that the model never gets right has none."""
    problems = list(dict.fromkeys(lesson.problem for lesson in given))
    found: dict[Problem, Lesson] = {}
    greedy = corrector_arm("native", shop.corrector(None))
    for arm in (greedy, *(_sampling(shop, greedy, seed) for seed in range(SAMPLES * retry))):
        left = [problem for problem in problems if problem not in found]
        texts = shop.team.map(partial(_right_answers, shop, arm), left)
        found |= {p: Lesson(p, text, anchored=arm is greedy) for p, text in zip(left, texts, strict=True) if text}
    return [found[problem] for problem in problems if problem in found]


def _right_answers(shop: Workshop, arm: Arm, problems: Sequence[Problem]) -> list[str]:
    """The empty string for a wrong one. One that was cut off counts as wrong, or the model would learn not to end."""
    attempts = shop.runner.run(arm, problems, f"Collecting the model's own answers ({arm.name})")
    return [each.answer.text if each.grade.correct and not each.answer.cut_off else "" for each in attempts]


def _sampling(shop: Workshop, greedy: Arm, seed: int) -> Arm:
    corrector, sampling = shop.corrector(None), Sampling(_TEMPERATURE, seed=seed)

    def solve(problems: Sequence[Problem], max_new_tokens: int) -> Iterator[ArmAnswer]:
        questions = [problem.asked for problem in problems]
        return (ArmAnswer(*done) for done in corrector.solve_each(questions, max_new_tokens, sampling=sampling))

    return Arm("sampled", [greedy.identity, _TEMPERATURE, seed], solve)
