"""A version's checked fixes in a host's memory: it finds the nearest by their keys, and then checks each."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from rlc_client.encoders import encoder_of
from rlc_client.fixes.meaning import Judge
from rlc_client.fixes.rules import Objection, objection
from rlc_client.fixes.sentences import Sentence, core_of, is_follow_up, sentences_of, what_about
from rlc_client.fixes.topics import completed, other_topic, topic_of
from rlc_client.fixes.words import Words, without_typos, words_of
from rlc_client.method.conversation import RESULT_OF, Message, Question, as_messages, newest_messages, newest_turn
from rlc_client.method.scopes import scopes_of
from rlc_client.method.steps import TurnedAway, choose_system_prompt
from rlc_proto.contents import Entries
from rlc_proto.fixes import fix_id, messages_of, question_digest, record_of, text_of
from rlc_proto.manifest import Encoder, Manifest
from rlc_proto.retrieval import Correction
from rlc_proto.vectors import Floats

LONGEST_MESSAGE = 4000
"""In characters. A longer message gets a fix only if it is that fix's very wording."""
NEAR = 0.3
"""The least cosine of a candidate."""
_CANDIDATES, _SCOPED_CANDIDATES, _COMPARED = 8, 32, 3
_MOST_SENTENCES = 4
_EXACT = 100.0
_TIE = 0.5
"""Two scores that are nearer than this can't tell two fixes apart."""
_ANOTHER_FIX = 0.5

_judge_of = lru_cache(maxsize=4)(lambda record: Judge(encoder_of(record)))


@dataclass(frozen=True)
class Match:
    """The id of the `fix` that answers and its `correction`, if one does. `similarity` is the nearest key's."""

    fix: str = ""
    correction: Correction | None = None
    similarity: float | None = None
    turned_away: tuple[TurnedAway, ...] = ()


class _Verdict(NamedTuple):
    """On the wording in `row`. Without an `objection`, it answers."""

    row: int
    similarity: float
    score: float = -1.0
    objection: Objection | None = None

    def unless(self, found: Objection | None) -> "_Verdict":
        return self._replace(objection=self.objection or found)


class _Asked(NamedTuple):
    """The newest `turn`, and the messages `before` it."""

    turn: str
    before: Sequence[Message]


class FixIndex:
    """`entries` are the wordings, and `numbers` are theirs in the version. Threads may share one."""

    def __init__(self, manifest: Manifest, entries: Entries, numbers: Sequence[int]) -> None:
        assert manifest.encoder
        self.manifest, self.entries, self.numbers = manifest, entries, numbers
        self._encoder: Encoder = manifest.encoder
        self._evidence, digests = entries.evidence, entries.guards["numbers"].tolist()
        self._records = [record_of(item) for item in self._evidence]
        self._ids = [own.id or fix_id(self._evidence[row], digests[row]) for row, own in enumerate(self._records)]
        self._exact = dict(zip(reversed(digests), reversed(range(len(digests))), strict=True))
        self._scoped = np.array([bool(record.scope) for record in self._records], bool)
        self._worded = np.array([0 < len(item.problem) <= LONGEST_MESSAGE for item in self._evidence], bool)

    def match(self, question: Question) -> Match:
        messages = as_messages(question)
        asked = _Asked(turn := newest_turn(messages), messages[: newest_messages(messages)[0]])
        plain = 0 < len(turn.strip()) <= LONGEST_MESSAGE and not turn.startswith(RESULT_OF)
        scopes = *scopes_of(messages, self.manifest.system_prompt), ""
        digests = (
            question_digest(text, scope) for scope in scopes for text in (turn, core_of(turn) if plain else turn)
        )
        rows = dict.fromkeys(self._exact[digest] for digest in digests if digest in self._exact)
        verdicts = [self._in_context(_Verdict(row, 1.0, _EXACT), turn, asked) for row in rows]
        settled = any(not each.objection and (self._scoped[each.row] or not asked.before) for each in verdicts)
        if plain and not settled and (not verdicts or (asked.before and self._scoped.any()) or verdicts[0].objection):
            verdicts += self._on_message(asked)
        return self._outcome(verdicts)

    def _outcome(self, verdicts: Sequence[_Verdict]) -> Match:
        winner, reasons = self._best(verdicts), dict[str, TurnedAway]()
        if winner and (rival := self._rival(winner, verdicts)):
            tie = Objection(
                "two fixes", f"fixes {self._ids[winner.row]} and {self._ids[rival.row]} fit it equally well"
            )
            verdicts, winner = [winner.unless(tie), rival.unless(tie), *verdicts], None
        fix = self._ids[winner.row] if winner else ""
        for row, similarity, _, found in sorted(verdicts, key=lambda each: -each.similarity):
            if found and self._ids[row] != fix and similarity >= NEAR:
                reasons.setdefault(self._ids[row], TurnedAway(self._ids[row], *found, similarity))
        nearest = max((each.similarity for each in verdicts), default=None)
        if not winner:
            return Match("", None, nearest, tuple(reasons.values())[:_COMPARED])
        entries, row = self.entries, winner.row
        hit = (self.numbers[row],), (winner.similarity,), int(entries.skills[row])
        correction = Correction(entries.process[row], entries.result[row], *hit)
        return Match(fix, correction, winner.similarity, tuple(reasons.values())[:_COMPARED])

    def _best(self, verdicts: Iterable[_Verdict]) -> _Verdict | None:
        """A fix for this very conversation comes before one for any."""
        passed = (each for each in verdicts if not each.objection)
        return max(passed, key=lambda each: (self._scoped[each.row], each.score), default=None)

    def _rival(self, winner: _Verdict, verdicts: Iterable[_Verdict]) -> _Verdict | None:
        others = (each for each in verdicts if self._differ(each, winner) and each.score > winner.score - _TIE)
        rival = self._best(each for each in others if self._scoped[each.row] == self._scoped[winner.row])
        return rival if winner.score < _EXACT else None

    def _differ(self, first: _Verdict, second: _Verdict) -> bool:
        return self._evidence[first.row].answer != self._evidence[second.row].answer

    def _on_message(self, asked: _Asked) -> list[_Verdict]:
        """It is read whole, and then a sentence at a time. A follow-up is also read with its subject filled in."""
        text = without_typos(asked.turn, *self._vocabulary, self._judge.encoder.is_word)
        sentences = sentences_of(text)
        whole = self._on_text(" ".join(each.text for each in sentences), asked)
        if topic_of(asked.before):
            if what_about(text):
                whole = [each for each in whole if self._scoped[each.row]]
            if (
                not self._best(whole)
                and len(sentences) == 1
                and (filled := completed(text, asked.before, self._vocabulary[1]))
            ):
                return [*(each for each in self._on_text(filled, asked) if not self._scoped[each.row]), *whole]
        return whole if len(sentences) == 1 else self._on_sentences(sentences, whole, asked)

    def _on_sentences(self, sentences: Sequence[Sentence], whole: list[_Verdict], asked: _Asked) -> list[_Verdict]:
        """A message that asks two things gets no fix, since a fix would answer one as if it were all."""
        asks = [each.text for each in sentences if each.asks and words_of(each.text).content]
        best, several = self._best(whole), Objection("two questions", "the message asks for more than this fix answers")
        own = sentences_of(self._evidence[best.row].problem) if best else []
        if len(own) > 1 and sum(each.asks for each in own) >= len(asks):
            return whole
        statements = [each.text for each in reversed(sentences) if not each.asks]
        parts = {text: self._on_text(text, asked) for text in [*asks, *statements][:_MOST_SENTENCES]}
        found = {text: hit for text, verdicts in parts.items() if (hit := self._best(verdicts))}
        hits = list(found.values())
        chosen = best or next((found[text] for text in asks or statements if text in found), None)
        everything = [*whole, *(each for verdicts in parts.values() for each in verdicts)]
        if chosen and not any(self._differ(each, chosen) for each in hits):
            wording, answer = self._wording(chosen.row), self._answer(chosen.row)
            others = [words_of(text) for text in asks if text not in found] if len(asks) > 1 or found else []
            if not any(each.lacking_in(answer, each.lacking_in(wording)) for each in others):
                return [chosen.unless(None if best else self._retracted(chosen, sentences, asked))]
        return [each.unless(several) for each in everything]

    def _retracted(self, verdict: _Verdict, sentences: Sequence[Sentence], asked: _Asked) -> Objection | None:
        """A sentence has matched by itself. The others must not deny it, or give its problem other numbers."""
        wording = self._wording(verdict.row)
        parts = [words_of(sentence.text) for sentence in sentences]
        affirmed = words_of(" ".join(each.text for each in parts if not any(word.negates for word in each.all)))
        denied = wording.lacking_in(affirmed) if not any(word.negates for word in wording.all) else []
        for each in parts:
            if len(wording.lacking_in(each, denied)) < len(denied):
                return Objection("negation", f'the message also says "{each.text:.120}"')
            if wording.numbers and (extra := [number for number in each.numbers if number not in wording.numbers]):
                return Objection("numbers", f'another sentence has "{extra[0]}", and the fix does not')
        return self._excepted(verdict, " ".join(each.text for each in sentences), asked)

    def _on_text(self, text: str, asked: _Asked) -> list[_Verdict]:
        words, verdicts, compared = words_of(text), list[_Verdict](), set[str]()
        similarities = self.entries.keys @ self._judge.vector(words)
        for row in self._nearest(similarities, bool(asked.before)):
            verdict, wording, answer = _Verdict(row, float(similarities[row])), self._wording(row), self._answer(row)
            if verdict.similarity < NEAR:
                verdicts.append(verdict.unless(Objection("distance", "the question is about something else")))
            elif found := objection(words, wording, answer) or self._out_of_place(row, asked):
                verdicts.append(verdict.unless(found))
            elif len(compared) < _COMPARED or self._ids[row] in compared:
                compared.add(self._ids[row])
                verdict = _Verdict(row, verdict.similarity, *self._judge.compare(words, wording, answer))
                found = self._excepted(verdict, text, asked) or verdict.objection or self._joined(verdict, words)
                verdicts.append(verdict._replace(objection=found))
        return verdicts

    def _nearest(self, similarities: Floats, in_conversation: bool) -> list[int]:
        """Many fixes may share a wording such as "Yes", so those with a conversation are counted apart."""
        found: list[int] = []
        for scoped, count in ((True, _SCOPED_CANDIDATES if in_conversation else 1), (False, _CANDIDATES)):
            rows = np.flatnonzero(self._worded & (self._scoped == scoped))
            if len(rows) > count:
                rows = np.sort(rows[np.argpartition(-similarities[rows], count)[:count]])
            found += rows[np.argsort(-similarities[rows], kind="stable")].tolist()
        return found

    def _in_context(self, verdict: _Verdict, text: str, asked: _Asked) -> _Verdict:
        if self._worded[verdict.row]:
            verdict = verdict.unless(self._out_of_place(verdict.row, asked))
        return verdict.unless(self._excepted(verdict, text, asked))

    def _out_of_place(self, row: int, asked: _Asked) -> Objection | None:
        item = self._evidence[row]
        if self._scoped[row]:  # a bare "Yes" or a tool call depends on what was asked, and not only on its subject
            loosely = bool(self._wording(row).content) and '"tools"' not in item.conversation
            taught = messages_of(item)
            return self._other_topic(taught[: newest_messages(taught)[0]] if taught else [], asked, row, loosely)
        if is_follow_up(item.problem) and topic_of(asked.before):
            return Objection("conversation", "it is a follow-up that was taught without its conversation")
        return None

    def _other_topic(self, taught: Sequence[Message], asked: _Asked, row: int, loosely: bool) -> Objection | None:
        prompt = choose_system_prompt(None, self.manifest)
        return other_topic(self._judge, taught, asked.before, self._answer(row), prompt, loosely)

    def _excepted(self, verdict: _Verdict, text: str, asked: _Asked) -> Objection | None:
        """Whether the text is one that the fix must miss, or more like such a one than like its wording."""
        record, row = self._records[verdict.row], verdict.row
        digests = {question_digest(text), question_digest(asked.turn)}
        if not digests.isdisjoint(record.erased):
            return Objection("exception", "the fix must not answer it")
        for exception in record.must_miss:
            other = text_of(exception)
            alike = question_digest(other) in digests
            if not alike and 0 <= verdict.score < _EXACT and len(other) <= LONGEST_MESSAGE:
                words, theirs, wording = words_of(text), words_of(core_of(other)), self._wording(row)
                alike = not objection(words, theirs, theirs) and (
                    self._judge.compare(words, theirs, theirs).score
                    > self._judge.compare(words, wording, wording).score
                )
            earlier = [] if isinstance(exception, str) else as_messages(exception[:-1])
            if alike and not self._other_topic(earlier, asked, row, True):
                return Objection("exception", f'the fix must not answer "{other:.120}"')
        return None

    def _joined(self, verdict: _Verdict, words: Words) -> Objection | None:
        """Whether "and" joins the fix's subject to another fix's, as in "What are your prices and hours?"."""
        wording, answer = self._wording(verdict.row), self._answer(verdict.row)
        parts = [words_of(part) for part in re.split(r"(?i) (?:and|&|as well as) ", words.text)]
        for part in parts[:_MOST_SENTENCES] if len(parts) > 1 and "and" not in wording.stems else ():
            if 2 * len(part.lacking_in(answer, part.lacking_in(wording))) >= len(part.content) > 0:
                similarities = self.entries.keys @ self._judge.vector(part)
                other = _Verdict(row := int(similarities.argmax()), float(similarities[row]))
                if other.similarity >= _ANOTHER_FIX and self._differ(other, verdict):
                    return Objection("two questions", f"the message also asks what fix {self._ids[row]} answers")
        return None

    def _wording(self, row: int) -> Words:
        return words_of(core_of(self._evidence[row].problem[:LONGEST_MESSAGE]))

    def _answer(self, row: int) -> Words:
        return words_of(self._evidence[row].answer[:LONGEST_MESSAGE])

    @property
    def _judge(self) -> Judge:
        judge: Judge = _judge_of(self._encoder)
        return judge

    @cached_property
    def _vocabulary(self) -> tuple[set[str], set[str]]:
        """The words of all wordings in lower case, and those of them that are only ever written as names."""
        text = "\n".join(item.problem for item in self._evidence)
        names = {name.lower() for name in re.findall(r"(?<=[\w,] )[A-Z]\w+", text)}
        return set(re.findall(r"\w+", text.lower())), names - set(re.findall(r"\b[a-z]\w+", text))
