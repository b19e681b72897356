"""Two models writing one answer: the small one goes on until a rule hands a step to the large one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from rlc_client.method.batch import answer_of
from rlc_client.method.corrector import Corrector
from rlc_client.method.jobs import Job
from rlc_client.method.steps import Codec, Step
from rlc_evaluator.baselines.large import LargeModel, Request, Written, encode_unfinished
from rlc_evaluator.baselines.watching import Seen, Watcher
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import Arm, ArmAnswer, Usage, corrector_arm

_BATCHES_AT_ONCE = 4

Rule = Callable[[Seen], bool]
"""Is asked at each token of a step whether the large model shall write that step."""


@dataclass
class _Writing:
    """Steps are in the small model's tokens, whoever wrote them, so that one budget holds for both models."""

    index: int
    question: str
    prompt: list[int]
    budget: int
    codec: Codec
    steps: list[Step] = field(default_factory=list)
    usage: Usage = field(default_factory=Usage)
    declined: bool = False
    """The large model gave nothing for the next step, so the small one keeps it."""

    @property
    def tokens(self) -> list[int]:
        return [token for step in self.steps for token in step.token_ids]

    @property
    def room(self) -> int:
        tokens = self.tokens
        return 0 if tokens and tokens[-1] in self.codec.stop_ids else self.budget - len(tokens)

    def take(self, written: Written, discarded: int) -> None:
        ids = [*encode_unfinished(self.codec, written.text), *self.codec.stop_ids[: written.last]][: self.room]
        self.usage += Usage(1, written.tokens, (len(self.steps),) if ids else (), discarded)
        self.declined = not ids
        if ids:
            self.steps.append(Step(self.codec.decode(ids), ids))

    def reply(self) -> ArmAnswer:
        return ArmAnswer(self.index, answer_of(self.codec, self.tokens, self.steps), usage=self.usage)


def handover_arm(
    name: str, plain: Corrector, large: LargeModel, rule: Rule, settings: Mapping[str, float], fitted: object = None
) -> Arm:
    """`settings` and `fitted` are all that the rule depends on."""
    decoder = plain.decoder

    def start(index: int, problem: Problem, max_new_tokens: int) -> _Writing:
        prompt = decoder.codec.prompt(problem.asked, plain.system_prompt)
        budget = min(max_new_tokens, max(1, decoder.context_limit - len(prompt)))
        return _Writing(index, problem.transcript, prompt, budget, decoder.codec)

    def solve(problems: Sequence[Problem], max_new_tokens: int) -> Iterator[ArmAnswer]:
        waiting = (start(index, problem, max_new_tokens) for index, problem in enumerate(problems))
        writing: list[_Writing] = []
        while writing := [*writing, *islice(waiting, _BATCHES_AT_ONCE * decoder.batch_size - len(writing))]:
            _take_turns(plain, large, rule, writing)
            yield from (each.reply() for each in writing if not each.room)
            writing = [each for each in writing if each.room]

    identity = ["handover", name, corrector_arm("native", plain).identity, large.identity, dict(settings), fitted]
    return Arm(name, identity, solve, settings=settings)


def _take_turns(plain: Corrector, large: LargeModel, rule: Rule, writing: Sequence[_Writing]) -> None:
    watchers = [Watcher(each.codec, each.room, None if each.declined else rule) for each in writing]
    jobs = [
        Job([*each.prompt, *each.tokens], each.room, 1 if each.declined else None, observe=watcher)
        for each, watcher in zip(writing, watchers, strict=True)
    ]
    for job, answer, _ in plain.decoder.run(jobs):
        writing[job].steps += answer.steps[: len(watchers[job].steps) - watchers[job].stopped]
        writing[job].declined = False
    handed = [(each, watcher.steps[-1]) for each, watcher in zip(writing, watchers, strict=True) if watcher.stopped]
    requests = [Request(each.question, each.codec.decode(each.tokens), each.room) for each, _ in handed]
    for (each, draft), written in zip(handed, large.write(requests, plain.system_prompt), strict=True):
        each.take(written, len(draft.tokens))
