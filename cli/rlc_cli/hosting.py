"""What the `rlc` commands share: the model, the bank's settings, the teacher, and the caches of finished work."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.grading import Grading
from rlc_cli.options import bundle
from rlc_cli.shell import note

if TYPE_CHECKING:
    from rlc_builder.teachers import Teacher
    from rlc_client.method.decoder import Decoder
    from rlc_evaluator.journal import Journal
    from rlc_evaluator.runs import Runner


@dataclass(frozen=True)
class Host:
    model: str
    device: str | None = None
    dtype: str | None = None
    trust_remote_code: bool = False
    batch_size: int = 32
    max_new_tokens: int | None = None
    system_prompt: str | None = None

    def load(self, device: str | None = None) -> "Decoder":
        """`device` is used unless the user named one."""
        from transformers.utils.logging import disable_progress_bar

        from rlc_client.engines.transformers.loading import load_model
        from rlc_client.method.decoder import Decoder

        if not sys.stderr.isatty():
            disable_progress_bar()
        options: dict[str, Any] = {"dtype": self.dtype, "trust_remote_code": self.trust_remote_code}
        return Decoder(*load_model(self.model, device=self.device or device, **options), self.batch_size)

    @contextmanager
    def running(self, decoder: "Decoder", cached: bool = True, grading: Grading | None = None) -> Iterator["Runner"]:
        from rlc_client.engines.transformers.loading import default_max_new_tokens
        from rlc_client.folders import cache_folder
        from rlc_evaluator.grading import Grader
        from rlc_evaluator.journal import Journal
        from rlc_evaluator.runs import Runner

        grading = grading or Grading()
        budget = self.max_new_tokens or default_max_new_tokens(decoder.anatomy.model)
        with (
            closing(Journal(cache_folder("journals") / "answers.db" if cached else None)) as journal,
            Grader() as grader,
        ):
            yield Runner(budget, grader, journal, grading.task, grading.grader)


_MODEL = "A hub id, a folder, a .gguf file, or `demo`."
_RUNNING = (
    click.option("--device", help="A torch device, or `auto`. Default: the accelerators, if any."),
    click.option("--dtype", type=click.Choice(["float32", "bfloat16", "float16"]), help="Default: float32 on a CPU."),
    click.option("--trust-remote-code", is_flag=True, help="Run the code that comes with the model."),
    click.option("--batch-size", type=click.IntRange(1), default=Host.batch_size, help="Problems decoded at once."),
    click.option("--max-new-tokens", type=click.IntRange(1), help="Default: 4096, or 256 for `demo`."),
    click.option("--system-prompt", help="Default: the bank's, or one that suits the task."),
)
host_options = bundle("host", Host, click.option("--model", required=True, help=_MODEL), *_RUNNING)
target_options = bundle(
    "host", Host, click.option("--to", "model", default="", show_default=False, metavar="MODEL", help=_MODEL), *_RUNNING
)


@dataclass(frozen=True)
class Overrides:
    top_k: int | None
    threshold: float | None
    temperature: float | None
    alpha_process: float | None
    alpha_result: float | None


override_options = bundle(
    "overrides",
    Overrides,
    click.option("--top-k", type=int, help="Entries aggregated. Default, as for the next four: the bank's."),
    click.option("--threshold", type=float, help="The least best similarity for a correction."),
    click.option("--temperature", type=float, help="Of the softmax over retrieved entries."),
    click.option("--alpha-process", type=float, help="The strength of the process vector."),
    click.option("--alpha-result", type=float, help="The strength of the result vector."),
)


@dataclass(frozen=True)
class Tutor:
    teacher: str
    teacher_url: str | None
    teacher_max_tokens: int
    concurrency: int
    input_price: float | None
    output_price: float | None
    max_cost: float | None

    @contextmanager
    def hired(self, ranks: int = 1) -> Iterator["Teacher"]:
        """What was spent is told however the block ends. Ranks share the cost limit equally."""
        if self.teacher == "reference":
            from rlc_builder.teachers.reference import ReferenceTeacher

            yield ReferenceTeacher()
            return
        from rlc_builder.teachers.api import ApiTeacher
        from rlc_builder.teachers.chat import Chat
        from rlc_builder.teachers.spending import Spending

        spending = Spending(self.input_price, self.output_price, self.max_cost and self.max_cost / ranks)
        with closing(_replies()) as journal:
            limits = {"max_tokens": self.teacher_max_tokens, "concurrency": self.concurrency}
            try:
                yield ApiTeacher(Chat(self.teacher, self.teacher_url, journal=journal, spending=spending, **limits))
            finally:
                if spending.calls or spending.reused:
                    note(f"Teacher: {spending}")


def _replies() -> "Journal":
    """In a file of their own: answers can be made again for nothing, replies can't."""
    from rlc_client.folders import cache_folder
    from rlc_evaluator.journal import Journal

    return Journal(cache_folder("journals") / "teacher.db")


tutor_options = bundle(
    "tutor",
    Tutor,
    click.option(
        "--teacher", default="reference", help="An API model's name, or `reference` for the problems' own solutions."
    ),
    click.option(
        "--teacher-url", "--base-url", metavar="URL", help="Its API. Default: OPENAI_BASE_URL. The key: OPENAI_API_KEY."
    ),
    click.option("--teacher-max-tokens", type=click.IntRange(1), default=1024, help="The budget of one reply."),
    click.option("--concurrency", type=click.IntRange(1), default=8, help="Teacher calls at once."),
    click.option("--input-price", type=click.FloatRange(0), help="Of a million tokens that the teacher reads."),
    click.option("--output-price", type=click.FloatRange(0), help="Of a million tokens that it writes."),
    click.option("--max-cost", type=click.FloatRange(0), help="Stop before this run could spend more."),
)
