"""What `rlc check --engine vllm` finds out: the plugin's trial and its cost, on an engine set up as `vllm serve`'s."""

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rlc_client.engines.vllm import loading
from rlc_client.engines.vllm.plugin.configuring import USUAL_RANK, configure, usual_columns
from rlc_proto.errors import InvalidInput

if TYPE_CHECKING:
    from rlc_client.engines.vllm.plugin.trial import Trial

BATCH = 8
_PROMPT, _TOKENS, _ROUNDS = list(range(70, 78)), 24, 3


@dataclass(frozen=True)
class Findings:
    """`error` is how far the served logits are from the method's, as a share of the difference that corrections make.

    The costs are times of a batch with every request corrected, and with none, over the time without the plugin.
    """

    model: str
    path: str
    error: float
    tolerance: float
    cost: float
    idle_cost: float
    tokens_a_second: float

    @property
    def exact(self) -> bool:
        return self.error <= self.tolerance


def check_model(
    name: str | Path, device: str | None, dtype: str | None, trust_remote_code: bool, options: dict[str, Any]
) -> Findings:
    """The options are vLLM's engine arguments."""
    source = loading.prepare(name, device, options)
    from vllm.usage.usage_lib import UsageContext
    from vllm.v1.engine.core import EngineCore
    from vllm.v1.executor import Executor

    from rlc_client.engines.vllm.plugin.trial import Trial

    with loading.naming_causes(name):
        arguments = loading.engine_arguments(source, dtype, trust_remote_code, options)
        create = partial(arguments.create_engine_config, UsageContext.OPENAI_API_SERVER)
        config = configure(arguments, usual_columns(1), create)
        core = EngineCore(config, Executor.get_class(config), log_stats=False)
    try:
        trial = Trial(core)
        try:
            trial.settle()
        except InvalidInput as obstacle:
            raise InvalidInput(f"the plugin can't correct {name} exactly: {obstacle}") from None
        return Findings(_model(config), _path(config), trial.error(), trial.tolerance, *_costs(trial, config))
    finally:
        core.shutdown()


def _model(config: Any) -> str:
    model = config.model_config
    shape = f"{model.get_total_num_hidden_layers()} blocks of width {model.get_hidden_size()}"
    where = f"{str(model.dtype).removeprefix('torch.')} on {config.device_config.device_type}"
    return f"{model.architecture}, {shape}, {where}"


def _path(config: Any) -> str:
    compilation = config.compilation_config
    parts = [
        f"model runner V{2 if config.use_v2_model_runner else 1}",
        "compiled" if compilation.mode else "not compiled",
        f"CUDA graphs {compilation.cudagraph_mode.name}" if _has_graphs(config) else "no CUDA graphs",
        f"{'asynchronous' if config.scheduler_config.async_scheduling else 'synchronous'} scheduling",
    ]
    return ", ".join(parts)


def _has_graphs(config: Any) -> bool:
    return bool(config.device_config.device_type != "cpu" and config.compilation_config.cudagraph_mode.name != "NONE")


def _costs(trial: "Trial", config: Any) -> tuple[float, float, float]:
    """The two batches take turns, and the best time of each counts.

    A graph holds the arithmetic even if nothing is corrected. That time is measured apart, and taken off.
    """
    from rlc_client.engines.vllm.plugin.trial import Prompt, named

    def seconds(prompt: Prompt) -> float:
        started = time.perf_counter()
        trial.run(named([prompt] * BATCH), _TOKENS)
        return time.perf_counter() - started

    prompts = trial.corrected(_PROMPT, USUAL_RANK, 0), Prompt(_PROMPT)
    corrected, idle = map(min, zip(*([seconds(each) for each in prompts] for _ in range(_ROUNDS)), strict=True))
    plain = idle - (_TOKENS * trial.call("rlc_replay_seconds", BATCH) if _has_graphs(config) else 0)
    return corrected / plain, idle / plain, BATCH * _TOKENS / plain
