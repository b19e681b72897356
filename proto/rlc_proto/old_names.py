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
        "corrections": "engines.transformers.own_loop",
        "corrector": "method.corrector",
        "decoder": "method.decoder",
        "hit_rate": "method.hit_rate",
        "jobs": "method.jobs",
        "probe": "method.probe",
        "routers": "method.routers engines.transformers.classifier",
        "sampling": "method.sampling",
        "skills": "engines.transformers.terms engines.transformers.own_loop",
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
        "models": "engines.models engines.transformers.loading",
        "demo_model": "engines.demo",
        "method.course": "method.request_state",
        "host.engine": "host.loop",
    },
    "rlc_evaluator": {"extraction": "answers.values", "matching": "answers.words", "symbolic": "answers.symbolic"},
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
    "rlc_cli": {
        "chatting": "commands.serve",
        "judging": "commands.eval",
        "moving": "commands.transfer",
        "reproducing": "commands.reproduce",
        "demo": "commands.demo",
        "demo_teaching": "commands.demo_teaching",
        "grading": "options.grading",
        "place": "options.place",
        "rivals": "options.baselines",
        "sharing": "bank_commands.share",
        "building": "options.parent commands.build commands.refine commands.tune commands.router",
        "hosting": "options.model options.overrides options.teacher",
        "solving": "options.conduct commands.solve",
        "reading": "options.source commands.grade commands.problems",
        "teach": "options.questions commands.teach commands.forget",
        "serve": "bank_commands.serve bank_commands.health",
        "transfers": "options.tags progress bank_commands.import_ bank_commands.export "
        "bank_commands.verify bank_commands.diff bank_commands.merge",
        "versions": "options.tags bank_commands.list_ bank_commands.show bank_commands.tag "
        "bank_commands.untag bank_commands.rollback bank_commands.history bank_commands.delete",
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
