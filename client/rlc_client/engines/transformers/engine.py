"""A transformers model as an engine: its blocks found, and the fastest exact way to run it chosen."""

from typing import Any

from rlc_client.engines.models import model_name
from rlc_client.engines.transformers.anatomy import Anatomy
from rlc_client.engines.transformers.loading import weights_digest
from rlc_client.engines.transformers.runners import LIMITS, Limits, PackedRunner, Runner
from rlc_client.engines.transformers.trial import fastest_runner
from rlc_client.method.engine import Engine


class TransformersEngine(Engine):
    """Hooks are in place only during a forward call."""

    kind = "transformers"

    def __init__(self, model: Any) -> None:
        self.anatomy = anatomy = Anatomy(model)
        self.num_layers, self.width, self.device = anatomy.num_layers, anatomy.width, anatomy.device
        self.name_or_path = model_name(model)
        self.quantised = getattr(anatomy.core.config, "quantization_config", None) is not None
        self._kind_of_runner, self._limits = fastest_runner(anatomy), LIMITS.get(model, Limits())
        self.packs = self._kind_of_runner is PackedRunner
        self.context_limit = self.runner().context_limit

    def runner(self) -> Runner:
        return PackedRunner(self.anatomy, limits=self._limits) if self.packs else self._kind_of_runner(self.anatomy)

    def digest(self) -> str:
        return weights_digest(self.anatomy.model)
