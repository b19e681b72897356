"""Runs the experiments that the wanted tables need. Answers are journalled and banks published, so a run resumes."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from rlc_builder.feedback import teacher_arm
from rlc_builder.reproduction.banks import Banks
from rlc_builder.reproduction.config import DEVELOPMENT
from rlc_builder.reproduction.tables import PLANS, Results, routed
from rlc_builder.router import TooFewLabels
from rlc_builder.transfer.recording import Recording
from rlc_builder.workshop import Workshop
from rlc_client.banks.bank import Bank
from rlc_client.engines.models import short_name
from rlc_client.engines.transformers.loading import free_memory
from rlc_client.method.corrector import Corrector
from rlc_client.method.routers import has_router
from rlc_client.method.steps import choose_system_prompt
from rlc_evaluator.arms import Arms
from rlc_evaluator.baselines.large import LargeModel
from rlc_evaluator.baselines.making import CALIBRATION_PROBLEMS, Baselines
from rlc_evaluator.overlap import not_in_evidence
from rlc_evaluator.runs import Arm, Attempt
from rlc_evaluator.sources import ProblemSet
from rlc_proto.address import resolve_layer
from rlc_proto.manifest import Manifest

_T = TypeVar("_T")

_log = logging.getLogger(__name__)


@dataclass
class Reproduction:
    """`workshop` loads a model by name, and `large` the large model. At most one of each is in memory at a time."""

    banks: Banks
    tables: Sequence[str]
    workshop: Callable[[str], AbstractContextManager[Workshop]]
    large: Callable[[], AbstractContextManager[LargeModel]]
    results: Results = field(default_factory=Results)

    def __post_init__(self) -> None:
        self.config, self.corpus = self.banks.config, self.banks.corpus
        self._wanted = {arm for table in self.tables for arm in PLANS[table].arms}
        address, model = self.config.bank.address, short_name(self.config.model.name)
        self._given = self.banks.service.open(address, model=model) if address else None

    def run(self) -> Results:
        config, results = self.config, self.results
        results.names |= {
            "native": config.model.name,
            "own": config.model.name,
            "rlc": "RLC",
            "bank": "always the bank",
        }
        results.note("time", f"A problem's share of a run that decodes {config.model.batch_size} at a time.")
        bank, states = self._with_model(config.model.name, self._own_model)
        if "transfer" in self.tables:
            self._transfer(bank, states)
        return results

    def _with_model(self, name: str, work: Callable[[Workshop], _T]) -> _T:
        def run() -> _T:
            prompt = self.corpus.training.instruction if self._given is None else None
            chosen = choose_system_prompt(prompt, self._given.manifest if self._given else None)
            with self.workshop(name) as shop:
                decoder = shop.decoder.under(self._given.manifest if self._given else None)
                return work(dataclasses.replace(shop, system_prompt=chosen, decoder=decoder))

        _log.info("Loading %s", name)
        outcome = run()
        free_memory()
        return outcome

    def _own_model(self, shop: Workshop) -> tuple[Bank, Recording | None]:
        unrouted = self._given or self.banks.built(shop)
        bank = self._with_router(shop, unrouted)
        self.results.banks["rlc"] = bank.address
        tested = self.corpus.tested
        if seen := len(tested) - len(not_in_evidence(bank.evidence(), tested)):
            self.results.cautions.append(
                f"{seen} of {len(tested)} test problems are in the bank's evidence, which flatters it."
            )
        if not bank.manifest.entries:
            self.results.cautions.append("No trajectory ended right, so the bank is empty and never steps in.")
        for label, found in self.corpus.benchmarks.items() if self._wanted else ():
            self._bank_arms(shop, bank, label, found)
        if self.config.layers and "layers" in self.tables and bank.manifest.entries:
            self._sweep(shop, bank, unrouted, self.config.layers.layers)
        states = self.banks.recorded(shop, unrouted) if "transfer" in self.tables else None
        self._baselines(shop, bank.manifest)
        return unrouted, states

    def _with_router(self, shop: Workshop, bank: Bank) -> Bank:
        if has_router(bank):
            return bank
        reason = "The config has no router"
        if self.config.router:
            try:
                return self.banks.routed(shop, bank)
            except TooFewLabels as error:
                reason = f"No router could be trained ({str(error).partition(', so give')[0]})"
                _log.warning("warning: %s", reason)
        self.results.cautions.append(f"{reason}, so RLC uses the bank on every problem.")
        return bank

    def _bank_arms(self, shop: Workshop, bank: Bank, label: str, found: ProblemSet) -> None:
        corrector = _corrector(shop, bank, found, bank.manifest)
        arms = Arms(corrector)
        self._run(shop, "native", arms.make("native"), label, found)
        self._run(shop, "rlc", arms.make("router" if has_router(bank) else "bank"), label, found)
        if "bank" in self._wanted:
            self._run(shop, "bank", arms.make("bank"), label, found)
        for name in ("prefill-only", "decode-only", "mean-value"):
            if name in self._wanted:
                self._run_routed(shop, name, arms.make(name), label, found)
        if "teacher" in self._wanted:
            prompted = dataclasses.replace(shop, system_prompt=corrector.system_prompt)
            arm = teacher_arm(prompted, corrector, self.banks.teacher)
            self._run_routed(shop, "teacher", arm, label, found)
            self.results.names["teacher"] = f"{self.banks.teacher.name}, asked directly"
            if arm.note:
                self.results.note("feedback", f"{arm.note.capitalize()}.")

    def _baselines(self, shop: Workshop, bank: Manifest) -> None:
        config, benchmarks = self.config, self.corpus.benchmarks

        def run(names: Sequence[str], large: LargeModel | None) -> None:
            calibration = self.corpus.calibration.problems
            fixed = {str(name): value for name, value in config.baselines.fix.items()} if config.baselines else {}
            tested, limit = self.corpus.tested, len(calibration) or CALIBRATION_PROBLEMS
            baselines = Baselines(shop.corrector(None), shop.runner, tested, calibration, large, fixed, limit)
            for name in (name for name in names if name in self._wanted):
                for label, found in benchmarks.items():
                    arm = baselines.make(name, found.overrides(bank).get("system_prompt"))
                    self._run(shop, name, arm, label, found)
                if chosen := ", ".join(f"{key} {value:g}" for key, value in arm.settings.items()):
                    self.results.note("main", f"{name}: {chosen}{self._large_share(name)}.")

        if config.baselines:
            run(("rebalance", "pds"), None)
        if config.large and "large" in self._wanted:
            self.results.names["large"] = f"{config.large.name} (large)"
            with self.large() as large:
                run(("large", "steer", "glimprouter"), large)

    def _large_share(self, arm: str) -> str:
        usages = [each.usage for attempts in self.results.attempts[arm].values() for each in attempts]
        calls, tokens = sum(each.large_calls for each in usages), sum(each.large_tokens for each in usages)
        share = f"{calls / len(usages):.2f} calls and {tokens / len(usages):.0f} tokens"
        return f"; a problem takes {share} of the large model" if calls else ""

    def _sweep(self, shop: Workshop, routing: Bank, bank: Bank, layers: Sequence[int]) -> None:
        found = self.corpus.development
        arms = Arms(_corrector(shop, routing, found, bank.manifest))
        self._run(shop, "native", arms.make("native"), DEVELOPMENT, found)
        self._run(shop, "rlc", arms.make("router" if has_router(routing) else "bank"), DEVELOPMENT, found)
        for layer in (resolve_layer(each, bank.manifest.num_layers) for each in layers):
            name, moved = f"block {layer - bank.manifest.num_layers}", self.banks.at_layer(shop, bank, layer)
            self.results.banks[name] = moved.address
            arm = Arms(_corrector(shop, moved, found, bank.manifest)).make("bank")
            self._run_routed(shop, name, arm, DEVELOPMENT, found)

    def _transfer(self, bank: Bank, states: Recording | None) -> None:
        assert self.config.transfer
        model, target, back = self.config.model.name, self.config.transfer.to, self.config.transfer.back
        self.results.names |= {
            "target": target,
            "transferred": f"{target} with the bank of {model}",
            "back": f"{model} with the bank of {target}",
        }
        self.results.note("transfer", f"The method of transfer is {self.config.transfer.method}.")

        def there(shop: Workshop) -> tuple[Bank, Recording | None] | None:
            self._receive(bank, states, "target", "transferred", shop)
            theirs = self.banks.built(shop) if back else None
            return (theirs, self.banks.recorded(shop, theirs)) if theirs else None

        if returning := self._with_model(target, there):
            self._with_model(model, partial(self._receive, *returning, "own", "back"))

    def _receive(self, bank: Bank, states: Recording | None, plain: str, name: str, shop: Workshop) -> None:
        moved = self.banks.moved(shop, bank, states) if bank.manifest.entries else None
        if moved:
            self.results.banks[name] = moved.address
        else:
            self.results.note("transfer", f"{bank.address} is empty, so there is nothing to move.")
        for label, found in self.corpus.benchmarks.items():
            arms = Arms(_corrector(shop, moved, found, bank.manifest))
            self._run(shop, plain, arms.make("native"), label, found)
            if moved:
                self._run_routed(shop, name, arms.make("bank"), label, found, plain)

    def _run(self, shop: Workshop, name: str, arm: Arm, label: str, found: ProblemSet) -> None:
        self.results.add(name, label, shop.runner.run(arm, found.problems, f"{label} ({name})"))

    def _run_routed(
        self, shop: Workshop, name: str, arm: Arm, label: str, found: ProblemSet, plain: str = "native"
    ) -> None:
        """On the problems that the router sends to the bank. The others keep the `plain` arm's answers."""
        sent = [routed(each) for each in self.results.attempts["rlc"][label]]
        problems = [problem for problem, wanted in zip(found.problems, sent, strict=True) if wanted]
        own = iter(shop.runner.run(arm, problems, f"{label} ({name})"))
        others: Sequence[Attempt] = self.results.attempts[plain][label]
        self.results.add(
            name, label, [next(own) if wanted else each for each, wanted in zip(others, sent, strict=True)]
        )


def _corrector(shop: Workshop, bank: Bank | None, found: ProblemSet, source: Manifest) -> Corrector:
    """With the benchmark's instruction and strengths, where they apply to the bank `source` that this one came from."""
    options = {"system_prompt": shop.system_prompt} | found.overrides(source)
    return Corrector.on(shop.decoder, bank, use_router=False, strict=True, **options)
