"""A transformers model as an engine: its blocks found, and the fastest exact way to run it chosen."""

import math
from typing import Any

from rlc_client.engines.models import model_name
from rlc_client.engines.transformers.anatomy import Anatomy
from rlc_client.engines.transformers.devices import free_bytes
from rlc_client.engines.transformers.loading import weights_digest
from rlc_client.engines.transformers.runners import LIMITS, Limits, PackedRunner, TorchRunner
from rlc_client.engines.transformers.trial import choose_runner
from rlc_client.method.engine import Engine

_CACHE_SHARE = 0.6
"""Of the memory that the weights leave free. The rest is for a forward call's own tensors."""


class TransformersEngine(Engine):
    """Hooks are in place only during a forward call."""

    kind = "transformers"

    def __init__(self, model: Any) -> None:
        self.anatomy = anatomy = Anatomy(model)
        self.num_layers, self.width, self.device = anatomy.num_layers, anatomy.width, anatomy.device
        self.name_or_path = model_name(model)
        self.quantised = getattr(anatomy.core.config, "quantization_config", None) is not None
        self._kind_of_runner, self.reason, token_bytes = choose_runner(anatomy)
        self.path, self.batches = self._kind_of_runner.path, self._kind_of_runner.batches
        self.packs = self._kind_of_runner is PackedRunner
        self.limits = LIMITS.get(model, Limits())
        self.context_limit = int(min(anatomy.context_limit, self.limits.cache_tokens))
        if self.limits.cache_tokens == math.inf and token_bytes:
            fitting = min(_CACHE_SHARE * free_bytes(device) // size for device, size in token_bytes.items())
            self.limits = self.limits._replace(cache_tokens=fitting)

    def runner(self) -> TorchRunner:
        runner = self._kind_of_runner(self.anatomy, limits=self.limits)
        runner.context_limit = self.context_limit
        return runner

    def digest(self) -> str:
        return weights_digest(self.anatomy.model)
