"""The teacher arm: wherever the bank would step in, the teacher is asked there and then, and no vector is added."""

import dataclasses
from collections.abc import Iterator, Sequence

import torch

from rlc_builder.lessons import step_bounds, step_keys
from rlc_builder.recipes.paper.guiding import Rewrite, guidance_of, regenerate
from rlc_builder.teachers import Consultation, Teacher
from rlc_builder.workshop import Workshop
from rlc_client.method.batch import answer_of
from rlc_client.method.corrector import Corrector
from rlc_client.method.decoder import Job
from rlc_client.method.steps import Step
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import Arm, ArmAnswer, Usage, corrector_arm
from rlc_proto.errors import InvalidInput

_ORACLE = "the reference teacher reads each test problem's own solution, which no deployed teacher could"


def teacher_arm(shop: Workshop, corrector: Corrector, teacher: Teacher) -> Arm:
    """`shop` has the corrector's prompt, and the evaluation's budget."""
    if corrector.bank is None:
        raise InvalidInput("the teacher arm needs --bank, whose hits are its trigger")
    shop = dataclasses.replace(shop, guidance=guidance_of(corrector.bank.manifest))

    def solve(problems: Sequence[Problem], _max_new_tokens: int) -> Iterator[ArmAnswer]:
        size = 4 * shop.decoder.batch_size
        for start in range(0, len(problems), size):
            writing = [_Writing(index, problems[index]) for index in range(start, min(start + size, len(problems)))]
            while writing:
                _write_a_step(shop, corrector, teacher, writing)
                yield from (each.reply(shop) for each in writing if each.finished)
                writing = [each for each in writing if not each.finished]

    identity = [
        "teacher",
        teacher.name,
        corrector_arm("bank", corrector).identity,
        *["after"] * (shop.guidance == "after"),
    ]
    return Arm("teacher", identity, solve, _ORACLE if teacher.name == "reference" else "")


@dataclasses.dataclass
class _Writing:
    index: int
    problem: Problem
    steps: list[Step] = dataclasses.field(default_factory=list)
    teacher_tokens: int = 0
    discarded_tokens: int = 0
    finished: bool = False

    @property
    def tokens(self) -> list[int]:
        return [token for step in self.steps for token in step.token_ids]

    def reply(self, shop: Workshop) -> ArmAnswer:
        answer = answer_of(shop.decoder.codec, self.tokens, self.steps)
        return ArmAnswer(self.index, answer, self.teacher_tokens, Usage(discarded_tokens=self.discarded_tokens))


def _write_a_step(shop: Workshop, corrector: Corrector, teacher: Teacher, writing: Sequence[_Writing]) -> None:
    assert corrector.bank
    codec, layer, budget = shop.decoder.codec, corrector.bank.manifest.layer, shop.runner.max_new_tokens
    prompts = [codec.prompt(each.problem.asked, shop.system_prompt) for each in writing]
    jobs = [Job([*p, *each.tokens], budget - len(each.tokens), 1) for p, each in zip(prompts, writing, strict=True)]
    candidates, queries = {}, torch.empty(len(jobs), shop.decoder.anatomy.width)
    for job, answer, states in shop.decoder.run(jobs, record=[layer]):
        steps = [step.token_ids for step in (*writing[job].steps, *answer.steps)]
        queries[job] = step_keys(states[layer], step_bounds(len(prompts[job]), steps))[-1]
        candidates[job] = answer.steps[0]
    if corrector.bank.manifest.skills:
        questions = [each.problem.asked for each in writing]
        queries = torch.from_numpy(shop.decoder.queries_for(corrector.bank.manifest, questions, shop.system_prompt))
    lookups = corrector.bank.lookup(queries.numpy(), corrector.settings)

    hits = [job for job, lookup in enumerate(lookups) if lookup.correction]
    asked = [Consultation(writing[j].problem, codec.decode(writing[j].tokens), candidates[j].text) for j in hits]
    advice = {job: guidance for job, guidance in zip(hits, teacher.advise(asked), strict=True) if guidance}
    rewrites = [Rewrite(writing[job].problem.asked, writing[job].tokens, said) for job, said in advice.items()]
    for job, outcome in zip(advice, regenerate(shop, rewrites), strict=True):
        writing[job].teacher_tokens += advice[job].tokens
        if outcome and (hit := lookups[job].correction):
            writing[job].discarded_tokens += len(candidates[job].token_ids)
            candidates[job] = dataclasses.replace(outcome.answer.steps[0], ids=hit.ids, similarities=hit.similarities)

    for job, each in enumerate(writing):
        each.steps.append(dataclasses.replace(candidates[job], best_similarity=lookups[job].best_similarity))
        room = min(budget, shop.decoder.context_limit - len(prompts[job]))
        each.finished = len(each.tokens) >= room or each.tokens[-1] in codec.stop_ids
