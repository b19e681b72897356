"""The model that a command runs, and the cache of its answers."""

import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.options import bundle, pairs_option
from rlc_cli.options.grading import Grading

if TYPE_CHECKING:
    from rlc_client.method.decoder import Decoder
    from rlc_evaluator.model_setup import ModelSetup
    from rlc_evaluator.runs import ArmRunner


@dataclass(frozen=True)
class Host:
    model: str
    device: str | None = None
    dtype: str | None = None
    trust_remote_code: bool = False
    batch_size: int = 32
    max_new_tokens: int | None = None
    system_prompt: str | None = None
    engine: str = "transformers"
    engine_options: Mapping[str, Any] = field(default_factory=dict)
    template_args: Mapping[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str | None:
        """The name that the model's banks are published under."""
        from rlc_client.engines.models import short_name

        return short_name(self.model) if self.model else None

    def load(self, device: str | None = None) -> "Decoder":
        """`device` is used unless the user named one."""
        from rlc_client.engines.models import load_model
        from rlc_client.method.decoder import Decoder

        if not sys.stderr.isatty() and self.engine == "transformers":
            from transformers.utils.logging import disable_progress_bar

            disable_progress_bar()
        ours = {"device": self.device or device, "dtype": self.dtype, "trust_remote_code": self.trust_remote_code}
        options: dict[str, Any] = {**ours, **self.engine_options, "engine": self.engine}
        return Decoder(*load_model(self.model, **options), self.batch_size).with_template_args(self.template_args)

    def setup(self, grading: Grading | None = None, cached: bool = True, device: str | None = None) -> "ModelSetup":
        """These flags as the builder and the evaluator take them. Nothing is loaded yet."""
        from rlc_evaluator.model_setup import ModelSetup

        grading = grading or Grading()
        running = self.engine, self.max_new_tokens, self.system_prompt, self.template_args
        load = partial(self.load, device)
        return ModelSetup(self.model, self.name, load, *running, grading.task, grading.grader, cached, grading.told)

    def running(
        self, decoder: "Decoder", cached: bool = True, grading: Grading | None = None
    ) -> AbstractContextManager["ArmRunner"]:
        return self.setup(grading, cached).running(decoder)


_MODEL = "A hub id, a folder, a .gguf file, or `demo`."
_ENGINE_OPTION = pairs_option("--engine-option", "engine_options", "Passed to the engine", reserved=("name",))
_LOADING = (
    click.option("--device", help="A torch device, or `auto`. Default: the accelerators, if any."),
    click.option("--dtype", type=click.Choice(["float32", "bfloat16", "float16"]), help="Default: float32 on a CPU."),
    click.option("--trust-remote-code", is_flag=True, help="Run the code that comes with the model."),
)
_RUNNING = (
    *_LOADING,
    click.option("--batch-size", type=click.IntRange(1), default=Host.batch_size, help="Problems decoded at once."),
    click.option("--max-new-tokens", type=click.IntRange(1), help="Default: 4096, or 256 for `demo`."),
    click.option("--system-prompt", help="Default: the bank's, or one that suits the task."),
    pairs_option("--template-arg", "template_args", "For the chat template, such as enable_thinking=false"),
)
host_options = bundle("host", Host, click.option("--model", required=True, help=_MODEL), *_RUNNING)
model_options = bundle(
    "host",
    Host,
    click.option("--model", required=True, help=_MODEL),
    click.option("--engine", type=click.Choice(["transformers", "vllm"]), default=Host.engine, help="What runs it."),
    _ENGINE_OPTION,
    *_LOADING,
)
engine_host_options = bundle(
    "host",
    Host,
    click.option("--model", required=True, help=_MODEL),
    click.option(
        "--engine", type=click.Choice(["transformers", "vllm", "llama.cpp"]), default=Host.engine, help="What runs it."
    ),
    _ENGINE_OPTION,
    *_RUNNING,
)
target_options = bundle(
    "host", Host, click.option("--to", "model", default="", show_default=False, metavar="MODEL", help=_MODEL), *_RUNNING
)
