"""Seeded histories of a bank that is taught, refitted, rolled back and pruned, while its service and nodes die."""

import random
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest

from rlc_bank.server import Config, serving_in_thread
from rlc_bank.stores.nodes import Node
from rlc_bank.stores.remote import Layout, RemoteStore
from rlc_builder import forget
from rlc_builder.releasing.changes import carry
from rlc_builder.releasing.release import Release
from rlc_builder.teaching.edits import fitted_part, noted, taught_part, taught_rows
from rlc_client import BankClient, Conflict, ServiceUnavailable
from rlc_client.banks import client
from rlc_proto.manifest import Evidence
from rlc_proto.retention import Retention
from tests.builder.test_releasing import FITTED, built, lessons, refitted, reteach
from tests.support.cluster import Cluster
from tests.support.stores import Mortal

PROD, ROLLBACKS = "math:prod", 2
WEIGHTS = {"teach": 4, "refit": 2, "finish": 7, "forget": 2, "roll_back": 2, "prune": 2}


class Life:
    """`states` are what `prod` has held, as (fixes, fitted problems). Rollbacks must reach as far as `floor`."""

    def __init__(self, seed):
        self.rng, self.cluster, self.running = random.Random(seed), Cluster(), ExitStack()
        self.states, self.floor, self.pending, self.outcomes = [({}, FITTED)], 0, [], set()
        self.restart()
        self.service.publish(built(), "math", tags=["prod"])

    def restart(self):
        """Through any one node, and with nothing in memory."""
        self.running.close()
        self.cluster.pause = lambda: None
        self.cluster.heal()
        self.life = SimpleNamespace(calls=None)
        node = Mortal(self.cluster.node(self.rng.randrange(3)), self.life, ConnectionError)
        store = RemoteStore([Node(node)], Layout(replicas=3))
        endpoints = self.running.enter_context(serving_in_thread(store, Config(preload=False)))
        self.service = self.running.enter_context(BankClient(endpoints.target))

    def held(self):
        bank = self.service.download(PROD)
        fixes = {item.problem: item.answer for item in taught_part(bank).entries.evidence}
        return fixes, [item.problem for item in fitted_part(bank).entries.evidence]

    def step(self, number):
        (action,) = self.rng.choices(list(WEIGHTS), list(WEIGHTS.values()))
        if not (planned := getattr(self, action)(str(number))):
            return
        (call, after), before = planned, self.service.manifest(PROD).address
        fault, at = self.rng.choice([None, None, None, "kill", "outage"]), self.rng.randrange(70)
        if fault == "kill":
            self.life.calls = at
        elif fault == "outage":
            calls = iter(range(at))
            self.cluster.pause = lambda: next(calls, None) is None and self.cluster.down.update((0, 1))
        outcome = "in doubt"
        with suppress(ServiceUnavailable):
            outcome = "refused" if call() is False else "done"
        if fault:
            self.restart()
            self.finish_votes()
        if outcome == "done" or (outcome == "in doubt" and self.service.manifest(PROD).address != before):
            self.states = after
        self.outcomes.add(outcome)
        assert self.held() == self.states[-1], (number, action, fault, outcome)

    def finish_votes(self):
        """A write that failed may take effect with its bank's next one."""
        for each in {each.layer: each for each in self.service.versions()}.values():
            self.service.set_tag(each.address, "other")

    def teach(self, answer):
        release, question = Release.begin(self.service, PROD, tags=["prod"]), f"question {self.rng.randrange(4)}"
        new = lessons(start := release.download(self.service), [Evidence(problem=question, answer=answer)])

        def change(bank):
            return noted(carry(bank, new, taught_rows(new), reteach), {"taught": "1"})

        self.pending.append((lambda: release.edit(self.service, start, change, reteach), {question: answer}))

    def refit(self, _):
        release = Release.begin(self.service, PROD, tags=["prod"])
        child = refitted(release.download(self.service), self.rng.choice([1, 3]))
        self.pending.append((lambda: release.publish(self.service, child, reteach), {}))

    def finish(self, _):
        if not self.pending:
            return None
        (publish, added), (fixes, fitted) = self.pending.pop(self.rng.randrange(len(self.pending))), self.states[-1]

        def call():
            with suppress(Conflict):
                return publish()
            return False

        return call, [*self.states, (fixes | added, fitted)]

    def forget(self, _):
        fixes, fitted = self.states[-1]
        if len(fitted) < 2:
            return None
        gone = self.rng.choice([*fixes, fitted[0]])
        state = {question: answer for question, answer in fixes.items() if question != gone}
        after = [*self.states, (state, [question for question in fitted if question != gone])]
        return lambda: forget(self.service, PROD, [gone], tags=["prod"]), after

    def roll_back(self, _):
        return (lambda: self.service.roll_back(PROD), self.states[:-1]) if len(self.states) > self.floor + 1 else None

    def prune(self, _):
        self.floor = max(self.floor, len(self.states) - 1 - ROLLBACKS)
        return lambda: self.service.maintenance.prune("math", Retention(1, ROLLBACKS)), self.states


@pytest.mark.parametrize("seed", range(3))
def test_nothing_that_was_acknowledged_is_undone_unannounced(seed, monkeypatch):
    monkeypatch.setattr(client, "_UPLOAD_PAUSES", ())
    life = Life(seed)
    with life.running:
        for number in range(45):
            life.step(number)
        assert {"done", "in doubt"} <= life.outcomes
        assert all(life.service.verify(each.address) for each in life.service.versions())
        while len(life.states) > life.floor + 1:
            life.service.roll_back(PROD), life.states.pop()
            assert life.held() == life.states[-1]
