"""Modules that have moved go on importing under their released names."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED: dict[str, dict[str, str]] = {
    "rlc_client": {
        "bank": "banks.bank",
        "connection": "banks.connection",
        "replicas": "banks.replicas",
        "compare": "banks.compare",
        "service": "banks.client",
        "advisor": "method.advisor",
        "batch": "method.batch",
        "corrections": "method.corrections",
        "corrector": "method.corrector",
        "decoder": "method.decoder",
        "hit_rate": "method.hit_rate",
        "jobs": "method.jobs",
        "probe": "method.probe",
        "routers": "method.routers",
        "sampling": "method.sampling",
        "skills": "method.skills",
        "steps": "method.steps",
        "turns": "method.turns",
        "outage": "method.circuit_breaker",
        "spool": "method.streaming",
        "anatomy": "engines.transformers.anatomy",
        "attached": "engines.transformers.attached",
        "attention": "engines.transformers.attention",
        "devices": "engines.transformers.devices",
        "eager": "engines.transformers.eager",
        "queries": "engines.transformers.queries",
        "runners": "engines.transformers.runners",
        "trial": "engines.transformers.trial",
        "models": "engines.transformers.loading",
        "demo_model": "engines.demo",
        "host.engine": "host.loop",
    },
    "rlc_builder": {
        "skills": "recipes.skills",
        "skills.draft": "recipes.skills.draft",
        "skills.fitting": "recipes.skills.fitting",
        "skills.framing": "recipes.skills.framing",
        "skills.metric": "recipes.skills.metric",
        "skills.parameters": "recipes.skills.parameters",
        "skills.recipe": "recipes.skills.recipe",
        "skills.validation": "recipes.skills.validation",
        "paper": "recipes.paper.recipe",
        "repair": "recipes.paper.repair",
        "uncertainty": "recipes.paper.uncertainty",
        "guiding": "recipes.paper.guiding",
        "fitting": "recipes.stepwise.fitting",
        "values": "recipes.stepwise.values",
        "pruning": "recipes.stepwise.pruning",
        "validation": "recipes.stepwise.validation",
        "descent": "recipes.descent",
        "likelihood": "recipes.likelihood",
        "tuning": "recipes.tuning",
        "abstention": "recipes.abstention",
        "best": "recipes.fitted",
    },
}
"""For each package: an old module, and the one that it became, or the several that it was split into."""


class _OldNames(MetaPathFinder, Loader):
    """A module that moved whole is the same object under both names. One that was split looks in its parts."""

    def find_spec(self, name: str, _path: object, _target: object = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if not (new := MOVED.get(package, {}).get(old)):
            return None
        return ModuleSpec(name, self, loader_state=[f"{package}.{part}" for part in new.split()])

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        parts = [import_module(name) for name in module.__spec__.loader_state]
        if len(parts) == 1:
            sys.modules[module.__name__] = parts[0]
            return
        names: dict[str, Any] = {
            name: value for part in parts for name, value in vars(part).items() if name[:2] != "__"
        }
        if "COMMANDS" in names:
            names["COMMANDS"] = tuple(command for part in parts for command in getattr(part, "COMMANDS", ()))
        vars(module).update(names)


def keep_importable() -> None:
    if not any(isinstance(finder, _OldNames) for finder in sys.meta_path):
        sys.meta_path.insert(0, _OldNames())
