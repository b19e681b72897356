"""`BankClient.answers`: the answers that hosts have recorded in the service, and the feedback on them."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import grpc

from rlc_client.banks.bank import resolve
from rlc_client.banks.connection import Connection
from rlc_client.banks.maintenance import ServiceTooOld
from rlc_client.banks.replicas import Replicas
from rlc_proto.address import Address
from rlc_proto.answers import MAX_BATCH, MAX_PAGE, Access, AnswerCount, RecordedAnswer, bank_of, choice_id, whole
from rlc_proto.errors import AnswerNotFound, BankNotFound, InvalidInput
from rlc_proto.files import replacing
from rlc_proto.spreadsheets import safe_cell
from rlc_proto.v1 import answers_pb2 as pb
from rlc_proto.v1.answers_pb2_grpc import AnswerServiceStub
from rlc_proto.vectors import Floats, pack

_COLUMNS = (
    *("question", "answer", "model_answer", "user_rating", "user_comment"),
    *("user", "completion_id", "time", "version", "status", "messages", "tools"),
)


class QuestionKey(NamedTuple):
    """A question's `vector`, from the sentence encoder that has the checksum `encoder`."""

    encoder: str
    vector: Floats


class AnswerPage(NamedTuple):
    """`groups` gives each answer the place of the first on the page with an alike question. `next` is 0 at the end."""

    answers: list[RecordedAnswer]
    groups: list[int]
    next: int


class AlikeAnswer(NamedTuple):
    """The newest answer to a question, which has about `times` stored answers."""

    answer: RecordedAnswer
    similarity: float
    times: int


class Answers:
    """A `bank` is any address of one. A bank that has no version yet needs its model, as in MODEL/any/NAME."""

    def __init__(self, replicas: Replicas) -> None:
        self._replicas = replicas

    def access(self) -> Access:
        """What this client's token may do."""
        found = self._call("GetAccess", pb.GetAccessRequest())
        return Access(found.guarded, found.name, found.write, tuple(found.answers))

    def record(self, answers: Sequence[RecordedAnswer], keys: Sequence[QuestionKey | None] = ()) -> None:
        """Stores them now. With `keys`, their questions are later found by meaning, and otherwise by their words."""
        for start in range(0, len(answers), MAX_BATCH):
            batch = slice(start, start + MAX_BATCH)
            messages = [each.to_message() for each in answers[batch]]
            self._call("RecordAnswers", pb.RecordAnswersRequest(answers=messages, keys=_keys(keys[batch])))

    def feedback(
        self,
        id: str,
        *,
        rating: str | None = None,
        correction: str | None = None,
        comment: str | None = None,
        resolved: bool | None = None,
        choice: int = 0,
    ) -> None:
        """Rates the answer with this completion id as "good" or "bad", or says what it should have been.

        What is left out stays as it was, and empty text takes it back. Raises AnswerNotFound for an unknown id.
        """
        texts = {"id": choice_id(id, choice), "rating": rating, "correction": correction, "comment": comment}
        given: dict[str, Any] = {name: whole(text) for name, text in texts.items() if text is not None}
        self._call("SendFeedback", pb.SendFeedbackRequest(resolved=resolved, **given))

    def get(self, id: str) -> RecordedAnswer:
        return RecordedAnswer.from_message(self._call("GetAnswer", pb.GetAnswerRequest(id=whole(id))).answer)

    def page(
        self,
        bank: str,
        *,
        flagged: bool = False,
        search: str = "",
        user: str = "",
        fix: str = "",
        limit: int = 100,
        after: int = 0,
    ) -> AnswerPage:
        """The newest answers that meet all conditions. For the following page, give this one's `next` as `after`."""
        texts: dict[str, Any] = {"search": whole(search), "user": whole(user), "fix": whole(fix)}
        request = pb.ListAnswersRequest(bank=self._bank(bank), flagged=flagged, limit=limit, after=after, **texts)
        found = self._call("ListAnswers", request)
        return AnswerPage([*map(RecordedAnswer.from_message, found.answers)], [*found.groups], found.next)

    def all(self, bank: str, **conditions: Any) -> Iterator[RecordedAnswer]:
        """Every answer that meets the conditions of `page`, newest first."""
        bank, after = self._bank(bank), 0
        while True:
            answers, _, after = self.page(bank, **conditions, limit=MAX_PAGE, after=after)
            yield from answers
            if not after:
                return

    def alike(
        self, bank: str, texts: Sequence[str], keys: Sequence[QuestionKey] = (), limit: int = 100
    ) -> list[AlikeAnswer]:
        """The distinct recorded questions that are nearest to any of `texts`, whose `keys` may be given."""
        request = pb.FindAlikeAnswersRequest(
            bank=self._bank(bank), texts=map(whole, texts), keys=_keys(keys), limit=limit
        )
        found = self._call("FindAlikeAnswers", request)
        return [*map(AlikeAnswer, map(RecordedAnswer.from_message, found.answers), found.similarities, found.times)]

    def counts(
        self, bank: str, by: str = "day", *, since: float = 0, versions: Sequence[str] = ()
    ) -> list[AnswerCount]:
        """By "minute", "hour" or "day" `since` a time, or by "version" for these full addresses."""
        request = pb.CountAnswersRequest(bank=self._bank(bank), by=by, since=since, versions=versions)
        return [
            AnswerCount(each.start, each.version, each.answers, each.hits, each.good, each.bad, dict(each.fixes))
            for each in self._call("CountAnswers", request).counts
        ]

    def delete(self, ids: Sequence[str] = (), *, user: str = "", bank: str = "") -> int:
        """Deletes these answers, or all of this user's, and returns how many. Without a `bank`, in all banks."""
        if isinstance(ids, str):
            raise InvalidInput("ids must be a list; for one answer, pass [id]")
        request = pb.DeleteAnswersRequest(bank=bank and self._bank(bank), ids=map(whole, ids), user=whole(user))
        return int(self._call("DeleteAnswers", request, bounded=False).deleted)

    def export(self, bank: str, path: str | Path, **conditions: Any) -> int:
        """Writes the answers that meet the conditions of `page` to a CSV file, and returns how many."""
        with replacing(path) as draft:
            draft.chmod(0o600)
            with draft.open("w", encoding="utf-8", newline="") as file:
                return sum(file.write(line) > 0 for line in csv_lines(self.all(bank, **conditions))) - 1

    def _bank(self, address: str) -> str:
        if Address.parse(address).model is None:
            try:
                address = resolve(self._replicas, Address.parse(address).name).address
            except BankNotFound as error:
                raise BankNotFound(f"{error}; for a bank that has no version yet, give MODEL/any/{address}") from None
        return bank_of(address).bank

    def _call(self, method: str, request: Any, bounded: bool = True) -> Any:
        """All calls are safe to repeat."""

        def ask(connection: Connection) -> Any:
            with connection.translating():
                call = getattr(AnswerServiceStub(connection.channel), method)
                try:
                    return call(request, metadata=connection.metadata, timeout=connection.timeout if bounded else None)
                except grpc.RpcError as error:
                    if error.code() is grpc.StatusCode.UNIMPLEMENTED:
                        raise ServiceTooOld("the bank service is too old to keep answers; upgrade it") from None
                    if error.code() is grpc.StatusCode.NOT_FOUND:
                        raise AnswerNotFound(error.details()) from None
                    raise

        return self._replicas.ask(ask)


def csv_lines(answers: Iterable[RecordedAnswer]) -> Iterator[str]:
    """A header, and a row for each answer. Its `answer` column has a user's correction, or is blank to be filled in."""
    yield "\ufeff" + _line(_COLUMNS)  # Excel needs the mark
    for each in answers:
        time = datetime.fromtimestamp(each.time, UTC).isoformat(timespec="seconds")
        said = each.question, each.correction, each.text, each.rating, each.comment
        context = each.messages if each.conversation else None, each.tools or None
        yield _line([*said, each.user, each.id, time, each.version, each.status, *context])


def _line(cells: Iterable[Any]) -> str:
    csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL).writerow(whole(safe_cell(cell)) for cell in cells)
    return text.getvalue()


def _keys(keys: Sequence[QuestionKey | None]) -> list[pb.QuestionKey]:
    return [pb.QuestionKey(encoder=key.encoder, vector=pack(key.vector)) if key else pb.QuestionKey() for key in keys]
