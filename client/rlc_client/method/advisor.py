"""One version of a bank, as the rows of one batch meet it: through its router, its settings and the breaker."""

import dataclasses
from collections.abc import Sequence
from functools import partial

from rlc_client.banks.bank import Bank
from rlc_client.fixes.index import Match
from rlc_client.method.circuit_breaker import Breaker
from rlc_client.method.hit_rate import HitRate
from rlc_client.method.jobs import Outcome, Steering
from rlc_client.method.routers import THRESHOLD, Router
from rlc_client.method.scopes import ask_in_scopes, scopes_of
from rlc_client.method.skills import SharedTerms, load_skills
from rlc_client.method.steps import Answer, Message, Question, as_messages, newest_turn
from rlc_proto.manifest import Settings
from rlc_proto.retrieval import Lookup
from rlc_proto.vectors import Floats


class Advisor:
    """Without a bank, `steering` is None. Without a breaker, a failed lookup raises.

    `skills` are the bank's, if they are loaded already.
    """

    def __init__(
        self,
        bank: Bank | None,
        settings: Settings,
        router: Router | None,
        breaker: Breaker | None,
        skills: tuple[SharedTerms, ...] = (),
        hit_rate: HitRate | None = None,
    ) -> None:
        self.bank = bank
        self._settings, self._router, self._breaker, self._hit_rate = settings, router, breaker, hit_rate
        self._skills = skills or (load_skills(bank) if bank else ())
        self._asked: dict[int, tuple[str, Sequence[int]]] = {}
        self._turns: dict[int, str] = {}
        self._scopes: dict[int, list[str]] = {}
        self._routed: dict[int, float] = {}
        self._fixes = bank.fixes if bank and settings.threshold <= 1 else None
        self._conversations: dict[int, Question] = {}
        self._matches: dict[int, Match] = {}

    @property
    def steering(self) -> Steering | None:
        strengths = self._settings.alpha_process, self._settings.alpha_result
        if not self.bank:
            return None
        encode = self._encode if self.bank.manifest.encoder else None
        return Steering(self.bank.manifest.layer, self._lookup, *strengths, self._skills, encode=encode)

    def expect(self, job: int, question: Question, context: Sequence[int] = (), before: Sequence[Message] = ()) -> None:
        """If `question` is only the newest turn of a prompt, `before` are the messages that were found before it."""
        self._conversations[job] = [*before, *as_messages(question)]
        self._asked[job] = as_messages(question)[-1]["content"], context
        self._turns[job] = newest_turn(question)
        if self.bank and self.bank.manifest.taught:
            self._scopes[job] = scopes_of(question, self.bank.manifest.system_prompt)

    def finish(self, outcome: Outcome) -> Answer:
        """The answer with the router's word on it, and what became of the fixes. The job is then forgotten."""
        asked, probability = self._asked.pop(outcome.job), self._routed.pop(outcome.job, None)
        match = self._matches.pop(outcome.job, Match())
        del self._turns[outcome.job], self._conversations[outcome.job]
        self._scopes.pop(outcome.job, None)
        if self._hit_rate and (probability is None or probability >= THRESHOLD):
            self._hit_rate.record(outcome.answer, *asked)
        fixes = (match.fix,) if match.fix else ()
        return dataclasses.replace(
            outcome.answer, bank_probability=probability, fixes=fixes, turned_away=match.turned_away
        )

    def _encode(self, jobs: list[int]) -> Floats:
        assert self.bank
        return self.bank.encode([self._turns[job] for job in jobs])

    def _lookup(self, jobs: list[int], queries: Floats) -> list[Lookup]:
        """A checked fix comes first. It is matched here, so the service is asked only if it has more to offer."""
        if not self._fixes:
            return self._ask(jobs, queries)
        matches = [self._fixes.match(self._conversations[job]) for job in jobs]
        self._matches.update(zip(jobs, matches, strict=True))
        found = [Lookup(each.similarity, each.correction) for each in matches]
        rows = [row for row, each in enumerate(matches) if not each.correction]
        if rows and len(self._fixes.entries) < self._fixes.manifest.entries:
            for row, lookup in zip(rows, self._ask([jobs[row] for row in rows], queries[rows]), strict=True):
                found[row] = lookup
        return found

    def _ask(self, jobs: list[int], queries: Floats) -> list[Lookup]:
        assert self.bank
        if self._router and (new := [row for row, job in enumerate(jobs) if job not in self._routed]):
            chances = self._router.probabilities([self._asked[jobs[row]][0] for row in new], queries[new])
            self._routed.update(zip([jobs[row] for row in new], chances, strict=True))
        manifest, routed = self.bank.manifest, [self._routed.get(job, 1.0) >= THRESHOLD for job in jobs]
        rows = [row for row in range(len(jobs)) if routed[row] or manifest.taught]
        ask = partial(self._breaker.lookup, self.bank) if self._breaker else self.bank.ask
        turns = [(self._turns.get(jobs[row], ""), self._scopes.get(jobs[row], [])) for row in rows]
        found = dict(zip(rows, ask_in_scopes(ask, queries[rows], self._settings, turns), strict=True))
        for row in rows:  # a router knows nothing of what was taught after it, and has no say in that
            if not routed[row] and not ((hit := found[row].correction) and manifest.skills[hit.skill].taught):
                del found[row]
        return [found.get(row, Lookup()) for row in range(len(jobs))]
