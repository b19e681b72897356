"""vLLM's configuration with the plugin's worker in it, or the reason why the plugin can't work under it."""

from collections.abc import Callable
from typing import Any

from rlc_client.engines.vllm.plugin.tickets import BIAS_COLUMNS
from rlc_proto.errors import InvalidInput

USUAL_RANK = 64
LEAST_COLUMNS = 16
_SPARE_SKILLS = 2
"""For a fix that is taught later, and for the old version's answers while a tag moves."""
_MOST_SKILLS = 16
_KEY = "rlc_bank_columns"


def usual_columns(skills: int) -> int:
    """Room for a bank's skills in one batch. A GPU multiplies fastest by multiples of 16."""
    return -(-min(skills + _SPARE_SKILLS, _MOST_SKILLS) * (USUAL_RANK + BIAS_COLUMNS) // 16) * 16


def columns_in(config: Any) -> int:
    return int(config.additional_config[_KEY])


def configure(arguments: Any, columns: int, create: Callable[[], Any]) -> Any:
    """`create` makes a VllmConfig of these EngineArgs."""
    from vllm.platforms import current_platform

    # It is part of the name of a compiled graph, which must not be one without our operation.
    arguments.additional_config = {**arguments.additional_config, _KEY: columns}
    if arguments.worker_cls != "auto":
        raise InvalidInput(f"the plugin brings its own worker, and can't be combined with {arguments.worker_cls}")
    if not (current_platform.is_cpu() or current_platform.is_cuda_alike()):
        raise InvalidInput("the plugin has workers for CPUs, CUDA and ROCm alone")
    config = create()
    if obstacle := _obstacle(config):
        raise InvalidInput(f"the plugin can't correct exactly with {obstacle}")
    config.parallel_config.worker_cls = f"{__package__}.worker.Worker"
    return config


def _obstacle(config: Any) -> str:
    model, parallel = config.model_config, config.parallel_config
    found = {
        "a model that is not a causal language model": (
            model.is_encoder_decoder or model.is_diffusion or model.runner_type != "generate"
        ),
        "no tokenizer (--skip-tokenizer-init)": model.skip_tokenizer_init,
        "speculative decoding (--speculative-config)": config.speculative_config,
        "pipeline parallelism (--pipeline-parallel-size)": parallel.pipeline_parallel_size > 1,
        "context parallelism (--prefill-context-parallel-size)": parallel.prefill_context_parallel_size > 1,
        "data parallelism for a mixture of experts (--data-parallel-size)": (
            parallel.data_parallel_size > 1 and model.is_moe
        ),
        "sequence parallelism": parallel.use_sequence_parallel_moe,
        "overlapping micro-batches (--enable-dbo)": parallel.use_ubatching,
        "sharded sampling (--enable-batch-sharded-sampling)": parallel.enable_batch_sharded_sampling,
        "a prefill that skips blocks (--kv-sharing-fast-prefill)": config.cache_config.kv_sharing_fast_prefill,
        "a cache that leaves the engine (--kv-transfer-config, --kv-offloading-size)": config.kv_transfer_config,
    }
    return next((what for what, present in found.items() if present), "")
