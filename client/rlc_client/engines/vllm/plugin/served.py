"""The served model as the API server sees it: enough for a Corrector to check banks against it and look them up."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from rlc_client.banks.bank import Bank
from rlc_client.engines.vllm.plugin.tickets import columns_of
from rlc_client.method.corrector import Corrector
from rlc_client.method.decoder import Decoder
from rlc_client.method.engine import Engine, Runner
from rlc_proto.errors import InvalidInput
from rlc_proto.vectors import Floats


class ServedEngine(Engine):
    """Only its shape. `columns` are those of the workers' buffers."""

    kind = "vllm"
    needs_encoder = "the plugin for `vllm serve` can't follow; host it with `rlc serve`"

    def __init__(self, model_config: Any, columns: int) -> None:
        self.name_or_path, self.context_limit = model_config.model, model_config.max_model_len
        self.num_layers, self.width = model_config.get_total_num_hidden_layers(), model_config.get_hidden_size()
        self.columns = columns

    def runner(self) -> Runner:
        raise InvalidInput("`vllm serve` runs this model, so ask it over HTTP")

    def digest(self) -> str:
        return f"{self.kind} {self.name_or_path}"


class ServedDecoder(Decoder):
    """It knows the model's `states` [blocks, tokens, width] on the probe's tokens, which were read at start-up."""

    def __init__(self, engine: ServedEngine, tokenizer: Any, ids: Sequence[int], states: Floats) -> None:
        super().__init__(engine, tokenizer)
        self._ids, self._states = list(ids), states

    def means(self, contexts: Sequence[Sequence[int]], spans: Sequence[tuple[int, int]], layer: int) -> Floats:
        if any(list(context) != self._ids for context in contexts):
            raise InvalidInput("the bank's probe has a text of its own, which only `rlc serve` can check")
        return np.stack([self._states[layer, start:end].mean(axis=0) for start, end in spans])


class ServedCorrector(Corrector):
    """It also refuses a version with a skill that the workers' buffers are too narrow for."""

    def _take(self, bank: Bank | None) -> None:
        taken, engine = copy.copy(self), self._given.engine
        Corrector._take(taken, bank)
        assert isinstance(engine, ServedEngine)
        if bank and (needed := max(map(columns_of, taken._skills), default=0)) > engine.columns:
            raise InvalidInput(
                f"a skill of bank {bank.address} needs {needed} columns, and there are {engine.columns}; "
                "raise RLC_COLUMNS"
            )
        vars(self).update(vars(taken))
