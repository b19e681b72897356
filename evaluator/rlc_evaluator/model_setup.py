"""A model that is loaded only when it is needed, with the way that it is to be run and graded."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from rlc_client.engines.models import default_max_new_tokens, model_name
from rlc_client.folders import cache_folder
from rlc_client.method.decoder import BATCH_SIZE, Decoder
from rlc_evaluator.custom import CustomGrader
from rlc_evaluator.grading import Grader
from rlc_evaluator.journal import Journal
from rlc_evaluator.judge import Judge
from rlc_evaluator.problems import Problem
from rlc_evaluator.rows import Layout
from rlc_evaluator.runs import ArmRunner
from rlc_evaluator.sources import ProblemSet, load_problems
from rlc_evaluator.tasks import Task
from rlc_proto.errors import InvalidInput

Problems = str | Path | ProblemSet | Sequence[Problem]
"""Anything that `--problems` takes, or problems that are read already."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ModelSetup:
    """`given` is the model as the user named it, and `name` the one that its banks go by.

    Without a `task`, it is told from the golds, and `announce` hears which it is. `cached` keeps answers on disk.
    """

    given: str
    name: str | None
    load: Callable[[], Decoder]
    engine: str = "transformers"
    max_new_tokens: int | None = None
    system_prompt: str | None = None
    template_args: Mapping[str, Any] = field(default_factory=dict)
    task: Task | None = None
    grader: CustomGrader | None = None
    cached: bool = True
    announce: Callable[[Task], object] = lambda task: _log.info("Task: %s", task)

    @classmethod
    def of(
        cls,
        model: Any,
        tokenizer: Any,
        *,
        batch_size: int = BATCH_SIZE,
        max_new_tokens: int | None = None,
        system_prompt: str | None = None,
        template_args: Mapping[str, Any] | None = None,
        task: str | None = None,
        grader: str | None = None,
        cached: bool = True,
    ) -> Self:
        """For a model that is loaded already, or a Decoder. The keywords are the commands' flags."""
        if max_new_tokens is not None and max_new_tokens < 1:
            raise InvalidInput(f"max_new_tokens is {max_new_tokens}; it must be at least 1")
        given = model if isinstance(model, Decoder) else Decoder(model, tokenizer, batch_size)
        decoder, name = given.with_template_args(template_args or {}), model_name(given.engine)
        grading = Task.parse(task) if task else None, CustomGrader(grader) if grader else None
        running = decoder.engine.kind, max_new_tokens, system_prompt, decoder.codec.template_args
        return cls(name, name, lambda: decoder, *running, *grading, cached)

    def read(self, problems: Problems, training: bool = False) -> ProblemSet:
        if isinstance(problems, str | Path):
            json_golds = bool(self.task and {"json", "labels", "tool"} & set(self.task.kinds))
            return load_problems(problems, Layout(json_golds=json_golds), training=training)
        if isinstance(problems, ProblemSet):
            return problems
        if strange := [each for each in problems if not isinstance(each, Problem)]:
            raise InvalidInput(f"problems must be a file, a name or a list of Problem, and one is {strange[0]!r:.80}")
        return ProblemSet(f"{len(problems)} problems", list(problems))

    def told(self, found: Task, quietly: bool = False) -> Self:
        """With the task that was `found`, unless the user gave one."""
        if not quietly:
            self.announce(self.task or found)
        return replace(self, task=self.task or found)

    @contextmanager
    def running(self, decoder: Decoder, judge: Judge | None = None) -> Iterator[ArmRunner]:
        budget = self.max_new_tokens or default_max_new_tokens(decoder.engine)
        path = cache_folder("journals") / "answers.db" if self.cached else None
        with closing(Journal(path)) as journal, Grader() as grader:
            yield ArmRunner(budget, grader, journal, self.task, self.grader, judge)
