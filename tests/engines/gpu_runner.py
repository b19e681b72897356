"""`rlc check --engine vllm` on the model runner and the scheduling that are vLLM's defaults on a GPU.

The CPU build lacks Triton's CPU backend, so Triton's interpreter runs that runner's kernels here.
"""

import os
import sys
from types import SimpleNamespace

os.environ |= {"TRITON_INTERPRET": "1", "VLLM_USE_V2_MODEL_RUNNER": "1", "TORCH_COMPILE_DISABLE": "1"}

from triton.backends import backends

from rlc_cli.rlc import main
from rlc_client.engines.vllm.plugin import checking


def asynchronous(*arguments, configure=checking.configure):
    config = configure(*arguments)
    config.scheduler_config.async_scheduling = True
    return config


backends["cpu"] = SimpleNamespace(driver=SimpleNamespace(is_active=lambda: False), compiler=None)
checking.configure, checking._ROUNDS, checking._TOKENS = asynchronous, 1, 2
sys.argv[1:1] = "check", "--engine", "vllm"
main()
