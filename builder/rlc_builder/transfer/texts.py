"""The texts that models are run over in a transfer."""

import random
from collections.abc import Sequence

from rlc_builder.lessons import Lesson, lessons_in
from rlc_builder.recipes.abstention import ANSWER_TOKENS, everyday_prompts
from rlc_builder.workshop import Workshop
from rlc_client.method.decoder import Job
from rlc_evaluator.problems import Problem, problem_in
from rlc_evaluator.progress import progress
from rlc_evaluator.runs import corrector_arm
from rlc_proto.contents import Contents

_MOST_OF_THE_EVIDENCE = 2048


def answered(shop: Workshop, problems: Sequence[Problem]) -> list[Lesson]:
    """Each with its wanted text or, if that takes a solution and it has none, with the plain model's answer."""
    task = shop.task
    bare = [problem for problem in problems if not problem.solution and task.works_out(problem)]
    arm = corrector_arm("native", shop.corrector(None))
    texts = shop.team.map(lambda share: [each.answer.text for each in shop.runner.run(arm, share)], bare)
    written = dict(zip(bare, texts, strict=True))
    return [
        Lesson(problem, written[problem] if problem in written else task.wanted_text(problem)) for problem in problems
    ]


def evidence_texts(bank: Contents) -> list[Lesson]:
    """Its trajectories, and the steps that they replaced: a result vector is a difference between the two."""
    evidence = bank.entries.evidence
    bad = [Lesson(problem_in(e), e.prefix + e.bad_step) for e in evidence if e.problem and e.bad_step]
    texts = [*lessons_in(evidence), *bad]
    return random.Random(0).sample(texts, _MOST_OF_THE_EVIDENCE) if len(texts) > _MOST_OF_THE_EVIDENCE else texts


def everyday_texts(shop: Workshop) -> list[Lesson]:
    """The everyday prompts, each with the beginning of the plain model's answer."""

    def write(questions: Sequence[str]) -> list[str]:
        jobs = [Job(shop.decoder.codec.prompt(question, shop.system_prompt), ANSWER_TOKENS) for question in questions]
        texts = [""] * len(jobs)
        with progress("Answering everyday prompts", len(jobs)) as bar:
            for job, answer, _ in shop.decoder.run(jobs):
                texts[job] = answer.text
                bar.update()
        return texts

    questions = everyday_prompts()
    return [Lesson(Problem(q, ""), text) for q, text in zip(questions, shop.team.map(write, questions), strict=True)]
