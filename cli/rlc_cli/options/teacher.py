"""The teacher that a command asks, and the cache of its replies."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.options import bundle, pairs_option
from rlc_cli.shell import note

if TYPE_CHECKING:
    from rlc_builder.teachers import Teacher
    from rlc_evaluator.journal import Journal


@dataclass(frozen=True)
class Tutor:
    teacher: str
    teacher_url: str | None
    teacher_max_tokens: int
    concurrency: int
    input_price: float | None
    output_price: float | None
    max_cost: float | None
    teacher_options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def paid(self) -> bool:
        """Whether it is behind an API."""
        return self.teacher != "reference"

    @contextmanager
    def hired(self, ranks: int = 1) -> Iterator["Teacher"]:
        """What was spent is told however the block ends. Ranks share the cost limit equally."""
        if not self.paid:
            from rlc_builder.teachers.reference import ReferenceTeacher

            yield ReferenceTeacher()
            return
        from rlc_builder.teachers.api import ApiTeacher
        from rlc_builder.teachers.chat import Chat
        from rlc_builder.teachers.spending import Spending

        spending = Spending(self.input_price, self.output_price, self.max_cost and self.max_cost / ranks)
        with closing(_replies()) as journal:
            limits: dict[str, Any] = {"max_tokens": self.teacher_max_tokens, "concurrency": self.concurrency}
            limits["options"] = self.teacher_options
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
    pairs_option("--teacher-option", "teacher_options", "A field of each request, such as enable_thinking=false"),
    click.option("--concurrency", type=click.IntRange(1), default=8, help="Teacher calls at once."),
    click.option("--input-price", type=click.FloatRange(0), help="Of a million tokens that the teacher reads."),
    click.option("--output-price", type=click.FloatRange(0), help="Of a million tokens that it writes."),
    click.option("--max-cost", type=click.FloatRange(0), help="Stop before this run could spend more."),
)
