"""`Corrector`: a frozen model and a bank, solving together."""

import copy
import dataclasses
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from rlc_client.banks.bank import Bank
from rlc_client.engines.models import default_max_new_tokens
from rlc_client.method.advisor import Advisor
from rlc_client.method.circuit_breaker import DEADLINE_SECONDS, Breaker
from rlc_client.method.conversation import tools_of
from rlc_client.method.decoder import BATCH_SIZE, Decoder, Job
from rlc_client.method.engine import check_context
from rlc_client.method.grammar import Schema
from rlc_client.method.hit_rate import HitRate
from rlc_client.method.probe import check_fit
from rlc_client.method.quantised import check_hit_rate
from rlc_client.method.reply_format import ReplyFormat
from rlc_client.method.routers import load_router
from rlc_client.method.sampling import Sampling
from rlc_client.method.skills import load_skills
from rlc_client.method.steps import Answer, Question, choose_system_prompt
from rlc_client.method.streaming import Spool, TextStream
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Settings

if TYPE_CHECKING:
    from rlc_client.engines.transformers.attached import Attachment


class Corrector:
    """Looks up each question in `bank`, or each step for the paper's banks, and corrects the model by what it finds.

    Keywords override the bank's own settings, prompt and chat template arguments. If the version carries a router,
    that decides for each problem whether the bank is used, unless `use_router` is off. With no bank, this is the
    plain model.
    Raises ModelMismatch if the bank was built for another model. `hit_rate` tells how often the present version
    steps in; if it rarely does, a warning with the likely cause is logged.

    If a lookup fails or takes more than `deadline` seconds, steps go uncorrected and are marked `bank_unavailable`
    until the bank is back. With `strict` the error is raised, and the deadline defaults to the client's timeout.
    """

    def __init__(
        self,
        model: Any,
        tokenizer: Any,
        bank: Bank | None,
        *,
        top_k: int | None = None,
        threshold: float | None = None,
        temperature: float | None = None,
        alpha_process: float | None = None,
        alpha_result: float | None = None,
        system_prompt: str | None = None,
        use_router: bool = True,
        batch_size: int = BATCH_SIZE,
        strict: bool = False,
        deadline: float | None = None,
        template_args: Mapping[str, Any] | None = None,
    ) -> None:
        if deadline is not None and not deadline > 0:
            raise InvalidInput(f"the deadline is {deadline} s; it must be more than 0")
        given = model if isinstance(model, Decoder) else Decoder(model, tokenizer, batch_size)
        self.decoder = self._given = given.with_template_args(template_args or {})
        self._overrides = {
            "top_k": top_k,
            "threshold": threshold,
            "temperature": temperature,
            "alpha_process": alpha_process,
            "alpha_result": alpha_result,
        }
        self._system_prompt = system_prompt
        self._use_router = use_router
        self._deadline = deadline or (None if strict else DEADLINE_SECONDS)
        self.strict = strict
        self._take(bank)

    @classmethod
    def on(cls, decoder: Decoder, bank: Bank | None, **options: Any) -> "Corrector":
        """Shares a Decoder, and so its batch size, with other users of the model."""
        return cls(decoder, None, bank, **options)

    def with_bank(self, bank: Bank | None) -> "Corrector":
        """One with the same model and options, for another version."""
        other = copy.copy(self)
        other._take(bank)
        return other

    def _take(self, bank: Bank | None) -> None:
        if bank:
            check_fit(self._given, bank.manifest)
        decoder = self._given.under(bank.manifest if bank else None)
        router = load_router(bank, self.decoder.engine.device) if bank and self._use_router else None
        if bank and bank.manifest.encoder:
            bank.encode([])  # so that an encoder that is missing fails here, and not in an answer
            _ = bank.fixes  # and so do fixes that can't be fetched
        self._skills = load_skills(bank) if bank else ()
        self.settings = (bank.manifest.settings if bank else Settings()).override(**self._overrides)
        if bank:
            check_hit_rate(self._given, bank, self.settings.threshold)
        self.system_prompt = choose_system_prompt(self._system_prompt, bank.manifest if bank else None)
        self.decoder, self.bank, self.router = decoder, bank, router
        self.hit_rate = HitRate(bank.manifest, self.settings, self.decoder.codec) if bank else None
        self._asked = bank.within(self._deadline) if bank and self._deadline else bank
        self._breaker = None if self.strict else Breaker()

    @property
    def bank_unavailable(self) -> bool:
        """Whether new answers go out uncorrected, because the present version does not answer."""
        return bool(self._breaker and self._breaker.away)

    def follow(self) -> None:
        """Takes the version that a followed tag means now. While the bank is away, the present one stays."""
        if self._breaker:
            self._breaker.follow(self._take_current)
        else:
            self._take_current()

    def _take_current(self) -> None:
        if self._asked and (current := self._asked.current()) is not self._asked:
            self._take(current)

    def advisor(self) -> Advisor:
        """The present version, for the rows of one batch."""
        return Advisor(self._asked, self.settings, self.router, self._breaker, self._skills, self.hit_rate)

    def job(
        self,
        question: Question,
        max_new_tokens: int,
        system_prompt: str,
        variables: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Job:
        """The prompt of a question, and where in it the question is. `variables` are for the chat template."""
        codec = self.decoder.codec
        context = codec.prompt(question, system_prompt, variables)
        turn = codec.question_at(context, question, system_prompt, variables) if self._skills else None
        return Job(context, max_new_tokens, question=turn.tokens if turn else None, **options)

    def solve(
        self,
        questions: Sequence[Question],
        max_new_tokens: int | None = None,
        *,
        sampling: Sampling | None = None,
        schema: Schema | None = None,
        tool_choice: str = "auto",
    ) -> list[Answer]:
        """Answers in the order of the questions, greedy by default. The budget is 4,096 tokens, or 256 for `demo`.

        With a JSON `schema`, every answer that ends is valid for it. A `tool_choice` of "required", or a tool's name,
        makes each answer a valid call of its question's tools.
        """
        answers = dict(
            self.solve_each(questions, max_new_tokens, sampling=sampling, schema=schema, tool_choice=tool_choice)
        )
        return [answers[number] for number in range(len(answers))]

    def solve_each(
        self,
        questions: Sequence[Question],
        max_new_tokens: int | None = None,
        *,
        sampling: Sampling | None = None,
        schema: Schema | None = None,
        tool_choice: str = "auto",
    ) -> Iterator[tuple[int, Answer]]:
        """Yields (the question's index, its answer) as each one finishes. One version answers them all."""
        if isinstance(questions, str):
            raise InvalidInput("questions must be a list; for one question, pass [question]")
        budget = self._budget(max_new_tokens)
        advisor, system_prompt = self._begin()
        form = ReplyFormat.of(schema, tool_choice)
        jobs = [
            self._formed(self.job(each, budget, system_prompt, sampling=sampling), each, form) for each in questions
        ]
        for number, question in enumerate(questions):
            advisor.expect(number, question, jobs[number].context)
        for outcome in self.decoder.run(jobs, advisor.steering):
            _check_constraint(jobs[outcome.job])
            yield outcome.job, advisor.finish(outcome)

    def stream(
        self,
        question: Question,
        max_new_tokens: int | None = None,
        *,
        sampling: Sampling | None = None,
        schema: Schema | None = None,
        tool_choice: str = "auto",
    ) -> TextStream:
        """The text of one answer as it comes. The model runs only while the next piece is being asked for."""
        budget, tokens = self._budget(max_new_tokens), list[int]()
        advisor, system_prompt = self._begin()
        job = self.job(question, budget, system_prompt, sampling=sampling, on_token=tokens.append)
        job = self._formed(job, question, ReplyFormat.of(schema, tool_choice))
        check_context(len(job.context), self.decoder.context_limit)

        def pieces() -> Generator[str, None, Answer]:
            batch, spool = self.decoder.batch(1), Spool(self.decoder.codec.decode)
            advisor.expect(batch.add(job, advisor.steering), question, job.context)
            while True:
                outcomes = batch.advance()
                _check_constraint(job)
                piece = spool.push(tokens.pop()) if tokens else ""
                if piece := piece + (spool.flush(outcomes[0].answer.cut_off) if outcomes else ""):
                    yield piece
                if outcomes:
                    return advisor.finish(outcomes[0])

        return TextStream(pieces())

    def attach(self) -> AbstractContextManager["Attachment"]:
        """Inside the block, `model.generate` is corrected, whoever calls it. The prompt is the caller's own."""
        if self.decoder.engine.kind != "transformers":
            raise InvalidInput(
                f"attach() is for transformers' generate; on {self.decoder.engine.kind}, use solve or stream"
            )
        from rlc_client.engines.transformers.attached import Attachment

        return Attachment(self.decoder, self._begin).installed()

    def _formed(self, job: Job, question: Question, form: ReplyFormat) -> Job:
        form = self.decoder.reply_format if form == ReplyFormat() else form
        return dataclasses.replace(job, constraint=form.constraint(self.decoder.codec, job.context, tools_of(question)))

    def _begin(self) -> tuple[Advisor, str]:
        self.follow()
        return self.advisor(), self.system_prompt

    def _budget(self, max_new_tokens: int | None) -> int:
        budget = default_max_new_tokens(self.decoder.engine) if max_new_tokens is None else max_new_tokens
        if budget < 1:
            raise InvalidInput(f"max_new_tokens is {budget}; it must be at least 1")
        return budget


def _check_constraint(job: Job) -> None:
    if job.constraint and (error := job.constraint.error):
        raise error
