"""A change to a fix, from the first words to its release. Nothing reaches a host until it is published."""

import dataclasses
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from rlc_builder import Fix, FixEdit, prepare, preview
from rlc_builder.teaching.teach import Draft as Prepared
from rlc_client import AccessDenied, AnswerNotFound, Bank, Conflict, Conversation, InvalidInput
from rlc_client.banks.answers import QuestionKey
from rlc_client.method.conversation import Question, as_messages, newest_turn
from rlc_client.method.decoder import Decoder
from rlc_console.bank import BankView
from rlc_console.worker import Job, Worker
from rlc_proto.answers import MAX_PAGE, MAX_TEXTS, RecordedAnswer
from rlc_proto.manifest import Manifest
from rlc_proto.questions import same_question

CHECKED = 50
"""So many of the nearest recorded questions are tried on a draft."""
_MOST_PREVIEWS = 8
"""Each holds a copy of the bank, so only the newest are kept. An older draft has to be previewed again."""
_NEAR = 0.5
"""A question that is less alike than this does not count as just missed."""


class Met(NamedTuple):
    """A recorded question that a draft was tried on. It was asked about `times` times."""

    answer: RecordedAnswer
    times: int
    reason: str


@dataclass(frozen=True)
class Preview:
    """What a draft would do. `prepared` is the builder's draft. `present` is the live fix that it would change.

    `reached` and `missed` are None for a token that may not read answers, and for a bank without an encoder.
    `more` means that it may reach others too.
    """

    prepared: Prepared
    fix: Fix | None
    present: Fix | None
    reached: list[Met] | None = None
    missed: list[Met] | None = None
    more: bool = False


@dataclass(frozen=True)
class Hands:
    """What a draft's jobs work with. `bank` gives a new view each time, and `author` is the token's name.

    `previewed` are the console's drafts that may hold a preview, oldest first. Only jobs touch it.
    """

    worker: Worker
    decoder: Decoder
    max_new_tokens: int | None
    bank: Callable[[], BankView]
    author: str
    reads_answers: bool
    previewed: "deque[Draft]"


@dataclass(eq=False)
class Draft:
    """`seen` is the answer that the fix had when its author began, and `source` the id of the answer that led to it.

    `revision` counts its previews, so that only the one that its author has looked at can be published.
    """

    edit: FixEdit
    title: str
    seen: str = ""
    source: str = ""
    job: Job = field(default_factory=Job)
    revision: int = 0
    preview: Preview | None = None
    publishing: bool = False
    published: Manifest | None = None
    published_fix: str = ""
    replaced: list[str] = field(default_factory=list)
    resolved: int = 0
    _lock: threading.RLock = field(default_factory=threading.RLock)

    @property
    def overrules(self) -> Fix | None:
        """A fix whose answer its author has not seen, and which it would replace."""
        present = self.preview.present if self.preview else None
        return present if present and self.edit.answer and present.answer not in (self.seen, self.edit.answer) else None

    @property
    def ready(self) -> bool:
        made = self.preview
        return bool(made and made.fix and not made.prepared.unfixed and not self.job.running and not self.published)

    def change(self, hands: Hands, change: Callable[[FixEdit], FixEdit] = lambda edit: edit) -> None:
        """Changes it, and starts a new preview in place of any that is under way."""
        with self._lock:
            if self.published or (self.publishing and self.job.running):
                raise Conflict("this draft is published already; edit the fix itself")
            self.edit = change(self.edit)
            self.job.wanted, self.preview, self.publishing = False, None, False
            self.revision += 1
            self.job = hands.worker.submit(partial(self._preview, hands, self.edit))

    def publish(self, hands: Hands, revision: int) -> None:
        """A second click does nothing."""
        with self._lock:
            if self.published or (self.publishing and self.job.running):
                return
            if revision != self.revision or not self.ready or not self.preview:
                raise Conflict("this draft has changed since you looked at it, so it was not published; look again")
            self.publishing = True
            self.job = hands.worker.submit(partial(self._publish, hands, self.preview))

    def _preview(self, hands: Hands, edit: FixEdit, job: Job) -> None:
        bank = hands.bank()
        live = {each.id: each for each in bank.fixes()}
        if edit.id and edit.id not in live:
            raise Conflict("somebody has removed this fix since you began. Your text is below, to make a new one from")
        options: dict[str, Any] = {"tags": bank.tags, "by": hands.author, "max_new_tokens": hands.max_new_tokens}
        prepared = prepare(
            hands.decoder, None, bank.service, str(bank.address), [edit], on_progress=job.report, **options
        )
        fix = next(iter(prepared.fixes), None)
        made = Preview(prepared, fix, live.get(fix.id) if fix else None)
        if made.fix and hands.reads_answers and prepared.bank.manifest.encoder:
            job.report("Trying it on recorded questions")
            made = dataclasses.replace(made, **reach(bank, prepared.bank, made.fix))
        with self._lock:
            if job.wanted:
                self.preview = made
        if self in hands.previewed:
            hands.previewed.remove(self)
        hands.previewed.append(self)
        if len(hands.previewed) > _MOST_PREVIEWS:
            hands.previewed.popleft().preview = None

    def _publish(self, hands: Hands, made: Preview, job: Job) -> None:
        job.report("Publishing")
        assert made.fix
        bank = hands.bank()
        before, now = (fix.answer if fix else None for fix in (made.present, bank.fix(made.fix.id)))
        if before != now:  # the new preview shows what the other person did
            with self._lock:
                self.publishing = False
                self.change(hands)
            return
        taught = made.prepared.publish(bank.service)
        if not taught.published:
            raise InvalidInput("the live version has all of this already, so nothing was published")
        self.replaced = [each.old_answer for each in taught.replaced if each.old_answer != before]
        self.published_fix, self.published, self.preview = made.fix.id, taught.manifest, None
        with suppress(AccessDenied):  # the token may lack the rights
            self._resolve(bank, made)

    def _resolve(self, bank: BankView, made: Preview) -> None:
        """Marks the complaints that the fix has dealt with."""
        assert made.fix
        answers, same_answer = bank.service.answers, made.present and made.present.answer == made.fix.answer
        reached = {_asked(each.answer) for each in made.reached or ()}
        for each in answers.page(bank.name, flagged=True, limit=MAX_PAGE).answers:
            if each.id == self.source or (_asked(each) in reached and not (same_answer and made.fix.id in each.fixes)):
                with suppress(AnswerNotFound):
                    answers.feedback(each.id, resolved=True)
                    self.resolved += 1


def reach(bank: BankView, drafted: Bank, fix: Fix) -> dict[str, Any]:
    """The fields of a Preview that tell of recorded questions. Qdrant's index picks the few that are tried."""
    texts, encoder = fix.wordings[-MAX_TEXTS:], drafted.manifest.encoder
    assert encoder
    keys = [QuestionKey(encoder.checksum, row) for row in drafted.encode(texts)]
    alike = bank.service.answers.alike(bank.name, texts, keys, CHECKED)
    found = preview(drafted, fix.id, [question_of(each.answer) for each in alike], limit=CHECKED) if alike else []
    met = [(each, Met(alike[each.index].answer, alike[each.index].times, each.reason)) for each in found]
    reached = [shown for each, shown in met if each.reached]
    missed = [shown for each, shown in met if not each.reached and each.similarity >= _NEAR]
    return {"reached": reached, "missed": missed, "more": len(reached) > CHECKED // 2}


def question_of(answer: RecordedAnswer) -> Question:
    return Conversation(answer.messages, answer.tools) if answer.conversation else answer.question


def with_wordings(edit: FixEdit, wordings: Sequence[Question] = (), exceptions: Sequence[Question] = ()) -> FixEdit:
    """A question is a wording or an exception, and never both. A system prompt alone is no part of an exception."""
    exceptions = [newest_turn(each) if _stands_alone(each) else each for each in exceptions]
    rest = without(edit, [*map(newest_turn, [*wordings, *exceptions])], from_fix=False)
    return dataclasses.replace(rest, wordings=(*rest.wordings, *wordings), must_miss=(*rest.must_miss, *exceptions))


def without(edit: FixEdit, texts: Sequence[str], from_fix: bool) -> FixEdit:
    """Takes them out of what the edit adds. With `from_fix`, it takes them out of the published fix too."""
    gone = set(map(same_question, texts))

    def kept(questions: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(each for each in questions if same_question(newest_turn(each)) not in gone)

    removed = (*kept(edit.remove), *(texts if from_fix else ()))
    return dataclasses.replace(edit, wordings=kept(edit.wordings), must_miss=kept(edit.must_miss), remove=removed)


def _stands_alone(question: Question) -> bool:
    return sum(each["role"] != "system" for each in as_messages(question)) == 1


def _asked(answer: RecordedAnswer) -> tuple[str, ...]:
    return tuple(each["content"].casefold().strip() for each in answer.messages if each["role"] in ("user", "tool"))
