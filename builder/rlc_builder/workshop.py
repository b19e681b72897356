"""What every stage of a build works with."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from rlc_builder.scratch import Scratch
from rlc_builder.team import Team
from rlc_client.banks.bank import Bank
from rlc_client.engines.models import model_name
from rlc_client.engines.transformers.loading import weights_digest
from rlc_client.method.corrector import Corrector
from rlc_client.method.decoder import Decoder
from rlc_client.method.probe import take_probe
from rlc_client.method.steps import SYSTEM_PROMPT
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import Runner, corrector_arm
from rlc_evaluator.tasks import Task
from rlc_proto.manifest import Manifest


@dataclass(frozen=True)
class Workshop:
    """`runner.journal` keeps answers for good. `scratch` keeps states and checkpoints, which are large, until
    the version is published.
    """

    decoder: Decoder
    runner: Runner
    system_prompt: str = SYSTEM_PROMPT
    scratch: Scratch = field(default_factory=Scratch)
    team: Team = field(default_factory=Team)
    guidance: Literal["before", "after"] = "before"
    """Where a teacher's note goes, relative to the accepted steps."""

    @cached_property
    def weights(self) -> str:
        return weights_digest(self.decoder.anatomy.model)

    @property
    def task(self) -> Task:
        return self.runner.task or Task()

    def for_task(self, task: Task) -> "Workshop":
        """Unless it has been given one."""
        return self if self.runner.task else replace(self, runner=replace(self.runner, task=task))

    def after(self, parent: Manifest) -> "Workshop":
        """With that version's task and template arguments, unless it has been given its own."""
        return replace(self.for_task(Task.stored(parent)), decoder=self.decoder.under(parent))

    def corrector(self, bank: Bank | None) -> Corrector:
        return Corrector.on(self.decoder, bank, system_prompt=self.system_prompt, use_router=False, strict=True)

    def solved(self, bank: Bank | None, problems: Sequence[Problem], label: str) -> list[bool]:
        """Which of them the model gets right, with this bank or plain."""
        arm = corrector_arm("bank" if bank else "native", self.corrector(bank))
        return self.team.map(lambda share: [a.grade.correct for a in self.runner.run(arm, share, label)], problems)

    def manifest(self, layer: int, **fields: Any) -> Manifest:
        anatomy = self.decoder.anatomy
        return Manifest.of(
            model=model_name(anatomy.model),
            num_layers=anatomy.num_layers,
            layer=layer,
            width=anatomy.width,
            system_prompt=self.system_prompt,
            template_args=self.decoder.codec.stored_args,
            probe=take_probe(self.decoder, layer),
            task=str(self.task),
            **fields,
        )
