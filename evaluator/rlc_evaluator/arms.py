"""The arms: the bank, the plain model, and controls that each take one ingredient of the bank away."""

import dataclasses
import random
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rlc_client.banks.bank import Bank, LocalBank
from rlc_client.method.corrector import Corrector
from rlc_client.method.routers import has_router
from rlc_client.method.steps import Message, as_messages
from rlc_client.method.tool_calls import read_reply
from rlc_evaluator.problems import Problem, problem_in
from rlc_evaluator.runs import Arm, ArmAnswer, after_examples, corrector_arm
from rlc_evaluator.tasks import Task
from rlc_proto.contents import Contents, Entries
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Evidence, Settings
from rlc_proto.retrieval import ALWAYS, Correction, Lookup
from rlc_proto.vectors import Floats

SHOTS = 4


class Arms:
    """Makes arms around one `corrector`, whose settings and prompt they all share.

    Few-shot text comes from `examples` or else from the bank's evidence, and never from the problems in `tested`.
    """

    def __init__(
        self,
        corrector: Corrector,
        tested: Sequence[Problem] = (),
        examples: Sequence[Problem] = (),
        task: Task | None = None,
    ) -> None:
        self._task = task or Task()
        self._corrector = corrector
        self._tested = {problem.key for problem in tested}
        self._examples = examples

    def make(self, name: str) -> Arm:
        if name == "native":
            return self._arm(name, None)
        if name == "few-shot":
            return corrector_arm(name, self._with(None), self._shots())
        bank = self._corrector.bank
        if bank is None:
            raise InvalidInput(f"the {name} arm needs --bank")
        match name:
            case "bank":
                return self._arm(name, bank)
            case "router":
                if not has_router(bank):
                    raise InvalidInput(f"bank {bank.address} has no router; train one with `rlc router`")
                return corrector_arm(name, self._with(bank, use_router=True))
            case "prefill-only":
                return self._arm(name, bank, alpha_result=0.0)
            case "decode-only":
                return self._arm(name, bank, alpha_process=0.0)
            case "mean-value":
                return self._with_values(name, _mean_of)
            case "shuffled-values":
                return self._with_values(name, lambda values: np.random.default_rng(0).permutation(values))
            case "shared-only":
                if not bank.manifest.skills:
                    raise InvalidInput(f"bank {bank.address} has no skills, and so no shared terms; try mean-value")
                return self._with_values(name, np.zeros_like, threshold=ALWAYS)
            case "retrieved-examples":
                return self._retrieved_examples(name, bank)
            case "random":
                arm = self._arm(name, _Scrambled(bank))
                return dataclasses.replace(arm, identity=[name, arm.identity])
        raise InvalidInput(f"there is no arm {name!r}")

    def _with(self, bank: Bank | None, use_router: bool = False, **changes: float) -> Corrector:
        base = self._corrector
        settings = base.settings.override(**changes).model_dump()
        return Corrector.on(
            base.decoder, bank, system_prompt=base.system_prompt, use_router=use_router, strict=True, **settings
        )

    def _arm(self, name: str, bank: Bank | None, **changes: float) -> Arm:
        return corrector_arm(name, self._with(bank, False, **changes))

    @cached_property
    def _contents(self) -> Contents:
        assert self._corrector.bank
        return self._corrector.bank.download()

    def _with_values(self, name: str, change: Callable[[Floats], Floats], **changes: float) -> Arm:
        """The same keys, so the same trigger. Each skill's values are changed on their own."""
        entries = self._contents.entries
        process, result = entries.process.copy(), entries.result.copy()
        for skill in np.unique(entries.skills):
            for values in (process, result):
                values[entries.skills == skill] = change(values[entries.skills == skill])
        changed = dataclasses.replace(entries, process=process, result=result, evidence=())
        return self._arm(name, LocalBank(self._contents.derive(changed, {})), **changes)

    def _shots(self) -> list[Message]:
        solved = [problem for problem in self._examples if problem.solution] or self._examples
        worked = {
            dataclasses.replace(problem, answer="", solution=""): self._task.wanted_text(problem) for problem in solved
        }
        if not self._examples and self._corrector.bank:
            worked = dict(filter(None, map(self._worked, self._corrector.bank.evidence())))
        unseen = [problem for problem in worked if problem.key not in self._tested]
        if not unseen:
            raise InvalidInput(
                "the few-shot arm found no worked solutions outside the test problems; give --examples FILE"
            )
        return _turns([(each, worked[each]) for each in random.Random(0).sample(unseen, min(SHOTS, len(unseen)))])

    def _worked(self, item: Evidence) -> tuple[Problem, str] | None:
        """(what was asked, the whole text that it led to), unless that problem is being tested."""
        problem = dataclasses.replace(problem_in(item), answer="")
        usable = item.problem and item.corrected_step and problem.key not in self._tested
        return (problem, item.prefix + item.corrected_step + item.continuation) if usable else None

    def _retrieved_examples(self, name: str, bank: Bank) -> Arm:
        """The plain model, shown the problems that the bank's first lookup finds, the nearest last."""
        plain, manifest, worked = self._with(None), bank.manifest, [self._worked(item) for item in bank.evidence()]
        if not any(worked):
            raise InvalidInput(f"the {name} arm found no evidence in {bank.address} outside the test problems")
        wanted = Settings(top_k=8 * SHOTS, threshold=ALWAYS)

        def solve(problems: Sequence[Problem], max_new_tokens: int) -> Iterator[ArmAnswer]:
            asked, texts = [each.asked for each in problems], [each.question for each in problems]
            queries = plain.decoder.queries_for(manifest, asked, plain.system_prompt)
            chats = []
            for problem, found in zip(problems, bank.ask(queries, wanted, texts), strict=True):
                nearest = dict(filter(None, (worked[n] for n in (found.correction.ids if found.correction else ()))))
                chats.append(after_examples(_turns(list(nearest.items())[:SHOTS][::-1]), problem))
            return (ArmAnswer(*finished) for finished in plain.solve_each(chats, max_new_tokens))

        left_out = [number for number, each in enumerate(worked) if not each]
        return Arm(name, [name, corrector_arm(name, plain).identity, manifest.content_hash, left_out], solve)


def _turns(examples: Sequence[tuple[Problem, str]]) -> list[Message]:
    """Each example's own turns, without its system prompt, and its reply."""
    turns = []
    for number, (problem, reply) in enumerate(examples):
        text, calls = read_reply(reply)
        listed = [call.as_dict(f"shot{number:03}{at:02}") for at, call in enumerate(calls)]
        turns += [message for message in as_messages(problem.asked) if message.get("role") != "system"]
        turns += as_messages([{"role": "assistant", "content": text, "tool_calls": listed}])
    return turns


class _Scrambled(Bank):
    """Each correction keeps its length and gets a random direction.

    This is done after aggregation: a mean of K random entries would be shorter, and too easy to beat.
    """

    def __init__(self, bank: Bank) -> None:
        self.manifest = bank.manifest
        self._bank = bank

    def lookup(self, queries: ArrayLike, settings: Settings, numbers: Sequence[int] = ()) -> list[Lookup]:
        found = self._bank.lookup(queries, settings, numbers) if numbers else self._bank.lookup(queries, settings)
        return [Lookup(each.best_similarity, each.correction and _scramble(each.correction)) for each in found]

    def entries_of(self, skills: Collection[int]) -> tuple[list[int], Entries]:
        numbers, entries = self._bank.entries_of(skills)
        rows = zip(entries.process, entries.result, numbers, strict=True)
        found = [_scramble(Correction(process, result, (number,), ())) for process, result, number in rows]
        process, result = np.array([each.process for each in found]), np.array([each.result for each in found])
        return numbers, dataclasses.replace(entries, process=process, result=result) if found else entries

    def evidence(self, ids: Sequence[int] | None = None) -> list[Evidence]:
        return self._bank.evidence(ids)

    def attachment(self, name: str) -> bytes:
        return self._bank.attachment(name)

    def download(self) -> Contents:
        return self._bank.download()


def _mean_of(values: Floats) -> Floats:
    return np.broadcast_to(values.mean(axis=0), values.shape) if len(values) else values


def _scramble(correction: Correction) -> Correction:
    noise = np.random.default_rng(correction.ids[0]).standard_normal((2, len(correction.process)), np.float32)
    process, result = noise / np.linalg.norm(noise, axis=1, keepdims=True)
    return dataclasses.replace(
        correction,
        process=process * np.linalg.norm(correction.process),
        result=result * np.linalg.norm(correction.result),
    )
