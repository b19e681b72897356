"""The calls of answers.proto."""

import asyncio
import dataclasses
import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import accumulate
from typing import Any, TypeVar

from rlc_bank.answers.archive import Archive
from rlc_bank.answers.likeness import Key
from rlc_bank.gate import caller
from rlc_bank.servicer import Context
from rlc_bank.stores import Store
from rlc_proto import answers
from rlc_proto.address import ANY_LAYER
from rlc_proto.answers import RecordedAnswer, bank_of, check_answer, check_id, choice_id
from rlc_proto.errors import AnswerNotFound, InvalidInput, RlcError
from rlc_proto.v1 import answers_pb2 as pb
from rlc_proto.v1.answers_pb2_grpc import AnswerServiceServicer

_T = TypeVar("_T")

FEEDBACK_WAIT_SECONDS = 3.0
"""Hosts send their answers once a second, so a quick user's feedback may come first."""
_TRIM_SECONDS = 60.0
_USUAL_PAGE = 100
_REPLY_BYTES = 32 << 20
_MOST_CHOICES = 16

_log = logging.getLogger(__name__)


class Answers(AnswerServiceServicer):
    """It keeps `most` answers, for `days` each. `guarded` tells whether the service has tokens."""

    def __init__(self, store: Store, most: int, days: float, guarded: bool) -> None:
        self._open, self._guarded = partial(Archive, store, most, days), guarded
        self._threads = ThreadPoolExecutor(8, "rlc_answers")  # its own, so that lookups and uploads never wait for one

    @cached_property
    def _archive(self) -> Archive:
        return self._open()

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        if "_archive" in vars(self):
            self._archive.close()

    async def keep_trimming(self) -> None:
        while True:
            await asyncio.sleep(_TRIM_SECONDS)
            try:
                await self._run(self._archive.trim)
            except RlcError as error:
                _log.warning("old answers were not deleted", extra={"fields": {"cause": str(error)}})

    async def GetAccess(self, _request: pb.GetAccessRequest, _context: Context) -> pb.GetAccessResponse:
        grant = caller.get()
        return pb.GetAccessResponse(guarded=self._guarded, name=grant.name, write=grant.write, answers=grant.answers)

    async def RecordAnswers(self, request: pb.RecordAnswersRequest, _context: Context) -> pb.RecordAnswersResponse:
        _at_most(answers.MAX_BATCH, request.answers, "answers")
        for message in request.answers:
            check_answer(message)
            message.bank = _allowed(message.bank)
        archive, given = self._archive, [*map(RecordedAnswer.from_message, request.answers)]
        await self._run(lambda: archive.record(given, _keys([each.question for each in given], request.keys)))
        return pb.RecordAnswersResponse()

    async def SendFeedback(self, request: pb.SendFeedbackRequest, _context: Context) -> pb.SendFeedbackResponse:
        feedback = {field.name: value for field, value in request.ListFields() if field.name != "id"}
        if not feedback:
            raise InvalidInput("feedback needs a rating, a correction or a comment")
        if request.rating not in answers.RATINGS:
            raise InvalidInput(f'a rating is "good" or "bad", not {request.rating!r:.40}')
        if max(len(request.correction.encode()), len(request.comment.encode())) > answers.MAX_FEEDBACK_BYTES:
            raise InvalidInput(f"a correction or a comment may have {answers.MAX_FEEDBACK_BYTES} bytes at most")
        await self._find(request.id, FEEDBACK_WAIT_SECONDS)
        await self._run(self._archive.rate, request.id, feedback)
        return pb.SendFeedbackResponse()

    async def GetAnswer(self, request: pb.GetAnswerRequest, _context: Context) -> pb.GetAnswerResponse:
        return pb.GetAnswerResponse(answer=(await self._find(request.id, 0)).to_message())

    async def ListAnswers(self, request: pb.ListAnswersRequest, _context: Context) -> pb.ListAnswersResponse:
        conditions = _allowed(request.bank), request.flagged, request.search, request.user, request.fix
        page = await self._run(self._archive.page, *conditions, _limit(request.limit), request.after)
        count = len(messages := _fitting(page.answers))
        after = page.places[count - 1] if page.more or count < len(page.answers) else 0
        return pb.ListAnswersResponse(answers=messages, groups=page.groups[:count], next=after)

    async def FindAlikeAnswers(
        self, request: pb.FindAlikeAnswersRequest, _context: Context
    ) -> pb.FindAlikeAnswersResponse:
        _at_most(answers.MAX_TEXTS, request.texts, "texts")
        archive, bank, limit = self._archive, _allowed(request.bank), _limit(request.limit)

        def find() -> Any:
            encoded = [key for key in _keys(request.texts, request.keys) if key.encoder] if request.keys else []
            return archive.alike(bank, encoded + _keys(request.texts, ()), limit)

        found = await self._run(find)
        near = [each for _, each in found][: len(messages := _fitting([answer for answer, _ in found]))]
        return pb.FindAlikeAnswersResponse(
            answers=messages, similarities=[each.similarity for each in near], times=[each.times for each in near]
        )

    async def CountAnswers(self, request: pb.CountAnswersRequest, _context: Context) -> pb.CountAnswersResponse:
        _at_most(answers.MAX_PAGE, request.versions, "versions")
        asked = _allowed(request.bank), request.by, request.since, [*request.versions]
        found = await self._run(self._archive.counts.read, *asked)
        return pb.CountAnswersResponse(counts=[pb.AnswerCount(**dataclasses.asdict(each)) for each in found])

    async def DeleteAnswers(self, request: pb.DeleteAnswersRequest, _context: Context) -> pb.DeleteAnswersResponse:
        if bool(request.ids) == bool(request.user):
            raise InvalidInput("give either the ids of the answers to delete, or their user")
        _at_most(answers.MAX_PAGE, request.ids, "ids")
        grant, only = caller.get(), request.bank and _allowed(request.bank)
        ids = [choice_id(check_id(id), choice) for id in request.ids for choice in range(_MOST_CHOICES)]

        def allowed(bank: str) -> bool:
            return only in ("", bank) and grant.sees(str(bank_of(bank).model), ANY_LAYER)

        return pb.DeleteAnswersResponse(deleted=await self._run(self._archive.delete, ids, request.user, allowed))

    async def _find(self, id: str, seconds: float) -> RecordedAnswer:
        """An answer that the token may not see is not found either."""
        deadline = time.monotonic() + seconds
        while True:
            (found,) = await self._run(self._archive.get, [check_id(id)])
            if found and caller.get().sees(str(bank_of(found.bank).model), ANY_LAYER):
                return found
            if time.monotonic() >= deadline:
                raise AnswerNotFound(f"no answer {id} is stored: it was not recorded, was deleted, or is too old")
            await asyncio.sleep(0.2)

    async def _run(self, call: Callable[..., _T], *arguments: Any) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, call, *arguments)


def _allowed(address: str) -> str:
    """The name that the bank's answers are filed under. They are of all its layers, so the token must see all."""
    bank = bank_of(address)
    caller.get().require(str(bank.model), ANY_LAYER)
    return bank.bank


def _keys(texts: Sequence[str], given: Sequence[pb.QuestionKey]) -> list[Key]:
    if given and len(given) != len(texts):
        raise InvalidInput(f"there are {len(given)} keys for {len(texts)} questions")
    return [Key.of(text, given[at] if given else None) for at, text in enumerate(texts)]


def _limit(asked: int) -> int:
    _at_most(answers.MAX_PAGE, range(asked), "answers")
    return asked or _USUAL_PAGE


def _at_most(most: int, items: Sequence[Any], what: str) -> None:
    if len(items) > most:
        raise InvalidInput(f"a call takes {most} {what} at most, not {len(items)}")


def _fitting(found: Sequence[RecordedAnswer]) -> list[pb.RecordedAnswer]:
    """As many of the first as one reply can hold."""
    messages = [each.to_message() for each in found]
    return messages[: sum(size <= _REPLY_BYTES for size in accumulate(each.ByteSize() for each in messages))]
