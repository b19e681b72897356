"""What every stage of a build works with."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from rlc_builder.scratch import Scratch
from rlc_builder.team import Team
from rlc_client.banks.bank import Bank
from rlc_client.engines.models import model_name
from rlc_client.engines.transformers.devices import trim_heap
from rlc_client.engines.transformers.loading import weights_digest
from rlc_client.method.corrector import Corrector
from rlc_client.method.decoder import Decoder
from rlc_client.method.probe import take_probe
from rlc_client.method.steps import SYSTEM_PROMPT
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import ArmRunner, corrector_arm
from rlc_evaluator.tasks import Task
from rlc_proto.manifest import Encoder, Manifest


@dataclass(frozen=True)
class Workshop:
    """`runner.journal` keeps answers for good. `scratch` keeps states and checkpoints, which are large, until
    the version is published.
    """

    decoder: Decoder
    runner: ArmRunner
    system_prompt: str = SYSTEM_PROMPT
    scratch: Scratch = field(default_factory=Scratch)
    team: Team = field(default_factory=Team)
    guidance: Literal["before", "after"] = "before"
    """Where a teacher's note goes, relative to the accepted steps."""
    encoder: Encoder | None = None
    """With one, keys are its vectors, and a correction covers the whole turn. Without, keys are the model's states."""

    @cached_property
    def weights(self) -> str:
        return weights_digest(self.decoder.anatomy.model)

    @property
    def task(self) -> Task:
        return self.runner.task or Task()

    @property
    def key_width(self) -> int:
        return self.encoder.width if self.encoder else self.decoder.anatomy.width

    def for_task(self, task: Task) -> "Workshop":
        """Unless it has been given one."""
        return self if self.runner.task else replace(self, runner=replace(self.runner, task=task))

    def after(self, parent: Manifest) -> "Workshop":
        """With that version's encoder. Also with its task and template arguments, unless it has been given its own."""
        return replace(self.for_task(Task.stored(parent)), decoder=self.decoder.under(parent), encoder=parent.encoder)

    def corrector(self, bank: Bank | None) -> Corrector:
        return Corrector.on(self.decoder, bank, system_prompt=self.system_prompt, use_router=False, strict=True)

    def solved(self, bank: Bank | None, problems: Sequence[Problem], label: str) -> list[bool]:
        """Which of them the model gets right, with this bank or plain."""
        trim_heap()  # the attention cache is too large to reuse what a fit has freed, and would come on top of it
        arm = corrector_arm("bank" if bank else "native", self.corrector(bank))
        return self.team.map(lambda share: [a.grade.correct for a in self.runner.run(arm, share, label)], problems)

    def manifest(self, layer: int, **fields: Any) -> Manifest:
        anatomy = self.decoder.anatomy
        manifest = Manifest.of(
            model=model_name(anatomy.model),
            num_layers=anatomy.num_layers,
            layer=layer,
            width=anatomy.width,
            system_prompt=self.system_prompt,
            template_args=self.decoder.codec.stored_args,
            encoder=self.encoder,
            task=str(self.task),
            **fields,
        )
        return manifest.replace(probe=take_probe(self.decoder, manifest.probe_layer))
