"""What kind of output a set of problems asks for. The kind picks the prompt, the form of a lesson, and the grading."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from rlc_client.method.conversation import tools_of
from rlc_client.method.tool_calls import read_reply
from rlc_evaluator.answers.code import is_code
from rlc_evaluator.answers.kinds import is_json, kind_of_answer
from rlc_evaluator.answers.labels import are_label_sets, is_label_list, labels_in
from rlc_evaluator.answers.values import NUMBER
from rlc_evaluator.answers.words import plain_words
from rlc_evaluator.problems import Problem, worked_text
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest

KINDS = ("math", "choice", "label", "text", "json", "tool", "code", "labels", "contains")
REASONED = ("math", "choice")
"""These are worked out in steps and end on a box. An output of another kind is its gold and nothing else."""

GENERAL_PROMPT = "You are a helpful assistant."
PROMPTS = {
    "label": "Reply with the label that fits the message, and nothing else.",
    "text": "Reply with the answer alone.",
    "json": "Reply with one JSON value, and nothing else.",
    "code": "Reply with the code alone.",
    "labels": "Reply with all the labels that fit the message, and nothing else.",
}

_LEAST_SHARE, _ENOUGH = 0.05, 20
"""A rarer kind is taken for odd rows of another."""
_MOST_LISTED = 400
"""Characters of labels in a prompt."""

_QUANTITY = re.compile(rf"[-+]?[$€£]?{NUMBER}(?:(?: \d+)?/\d+)?\s*%?(?:\s+\(?[^\W\d]+(?: [^\W\d]+)?\)?)?\.?")
_LATEX = re.compile(r"\\(?:[a-z]{2}|[%$])|^\$.*\$$", re.DOTALL)
_WORD = re.compile(r"(?<![^\W\d])(?!(?:sqrt|sin|cos|tan|log|exp|pi)\b)[^\W\d]{3}|^[^\W\d]{2}$|[^\x00-\u2e7f]")
_FITS = {
    "calls": ("tool",),
    "json": ("json",),
    "program": ("code", "text", "label"),
    "letter": ("choice", "label"),
    "number": ("math", "label"),
    "token": ("math", "label"),
    "words": ("label", "text", "contains", "labels", "code"),
}
"""For each form of a gold, the kinds that may have it. A token is as 4x, 1:30 or 2024-03-05: no word, and no number."""


@dataclass(frozen=True)
class Task:
    """One kind or, for problems of several, each of them, the commonest first. Written as `math` or `label+math`."""

    kinds: tuple[str, ...] = ("math",)

    def __str__(self) -> str:
        return "+".join(self.kinds)

    @classmethod
    def parse(cls, text: str) -> Self:
        kinds = tuple(dict.fromkeys(kind.strip().lower() for kind in text.split("+")))
        if unknown := [kind for kind in kinds if kind not in KINDS]:
            raise InvalidInput(f"there is no task {unknown[0]!r}; there are {', '.join(KINDS)}")
        return cls(kinds)

    @classmethod
    def stored(cls, manifest: Manifest) -> Self:
        """A version that names none is from when all was math."""
        return cls.parse(manifest.task) if manifest.task else cls()

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> Self:
        """Told from the golds. A problem with a worked solution is to be reasoned out, whatever its gold looks like."""
        counts: Counter[str] = Counter()
        bare: dict[str, list[str]] = {form: [] for form in _FITS}
        forms = [_form(problem.answer) for problem in problems]
        listed = [each for each, form in zip(problems, forms, strict=True) if form in ("words", "json")]
        sets = are_label_sets([each.answer for each in listed], [each.question for each in listed])
        for problem, form in zip(problems, forms, strict=True):
            if sets and form in ("words", "json") and not problem.solution:
                counts["labels"] += 1
            elif problem.solution and form not in ("json", "calls", "program"):
                counts["choice" if form == "letter" else "math"] += 1
            else:
                bare[form].append(problem.answer)
        words, numbers, letters = bare["words"], bare["number"], bare["letter"]
        tokens = bare.pop("token")
        (words if len(tokens) + len(words) > len(numbers) else numbers).extend(tokens)
        kinds = {"calls": "tool", "json": "json", "program": "code", "letter": "choice"}
        spoken = _are_sentences(words) or _are_recalled(problems)
        kinds["words"] = "label" if not spoken and _repeat([plain_words(gold, "text") for gold in words]) else "text"
        if len(bare["program"]) > 2 * len(words):  # among code, a few words are code that was not recognised
            kinds["words"] = "code"
        kinds["number"] = "label" if _number_classes(numbers) else "math"
        if 3 * len(words) > len(numbers) + len(letters):  # among words, a year or a grade is one more of them
            kinds["letter"] = kinds["words"]
            if kinds["words"] == "text" or (len(set(numbers)) <= len(set(words)) and _repeat(numbers)):
                kinds["number"] = kinds["words"]
        elif kinds["words"] == "text":  # and among numbers, "even" is a result
            kinds["words"] = kinds["number"] if len(numbers) >= len(letters) else "choice"
        for form, golds in bare.items():
            counts[kinds[form]] += len(golds)
        common = [
            kind
            for kind, count in counts.most_common()
            if count and (count >= min(_ENOUGH, _LEAST_SHARE * len(problems)) or kind == "tool")
        ]
        return cls(tuple(common)) if common else cls()

    def plus(self, other: "Task") -> Self:
        """With the other's kinds too. A few rows can't tell labels from text, so either stands for both."""
        worded = not {"label", "text", "labels", "contains"}.isdisjoint(self.kinds)
        new = [kind for kind in other.kinds if not (kind in ("label", "text") and worded)]
        return type(self)(tuple(dict.fromkeys((*self.kinds, *new))))

    def covering(self, problems: Sequence[Problem]) -> Self:
        """With the kinds of those problems whose golds fit none of its own, however few they are."""
        strange = [each for each in problems if set(_fitting(_form(each.answer))).isdisjoint(self.kinds)]
        return self.plus(Task.of(strange)) if strange else self

    @property
    def reasoned(self) -> bool:
        return all(kind in REASONED for kind in self.kinds)

    def kind_of(self, gold: str) -> str:
        form = _form(gold)
        if form == "calls":
            return "tool"
        if "labels" in self.kinds and form in ("words", "json") and is_label_list(gold):
            return "labels"
        form = "words" if form == "token" and gold[:1].isalpha() and "label" in self.kinds else form  # as P2 or L10
        others = [kind for kind in self.kinds if kind != "tool"] or self.kinds
        return next((kind for kind in _fitting(form) if kind in others), others[0])

    def skill_of(self, problem: Problem) -> str:
        """The kind of skill that learns it. Where tools are offered, one skill learns when to call and when not to."""
        return "tool" if tools_of(problem.asked) else self.kind_of(problem.answer)

    def prompt(self, problems: Sequence[Problem]) -> str | None:
        """The system prompt. None for problems that are reasoned out: a host's default asks for steps and a box."""
        if self.reasoned:
            return None
        if len(self.kinds) > 1 or self.kinds[0] not in PROMPTS:
            return GENERAL_PROMPT
        golds = {problem.answer for problem in problems} if self.kinds[0] in ("label", "labels") else set()
        golds = {label for gold in golds for label in labels_in(gold)} if self.kinds == ("labels",) else golds
        labels = ", ".join(sorted(golds))
        return PROMPTS[self.kinds[0]] + f" The labels: {labels}." * (0 < len(labels) <= _MOST_LISTED)

    def wanted_text(self, problem: Problem) -> str:
        """What the model should write, as far as the problem's own row tells."""
        return worked_text(problem) if self.works_out(problem) else problem.answer

    def works_out(self, problem: Problem) -> bool:
        """Whether its lesson has steps and a box. In a conversation, a gold with no solution is the reply itself."""
        return self.kind_of(problem.answer) in REASONED and bool(problem.solution or not problem.conversation)


ANY = Task(("math", "choice", "label", "text", "json", "tool", "code"))
"""Each gold is graded as what it looks like."""


def task_for_grading(problems: Sequence[Problem], bank: Manifest | None) -> Task:
    """The bank's, since that is how the outputs will be written, and any other kinds that the golds tell."""
    return Task.stored(bank).plus(Task.of(problems)) if bank else Task.of(problems)


def _fitting(form: str) -> tuple[str, ...]:
    return _FITS[form] if form == "calls" else (*_FITS[form], "text", "contains")


def _form(gold: str) -> str:
    if is_json(gold):
        return "json"
    if read_reply(gold)[1]:
        return "calls"
    if is_code(gold):
        return "program"
    if re.fullmatch(r"\(?[A-J]\)?|\([A-Z]\)", gold):
        return "letter"
    formula = _LATEX.search(gold) or (re.search(r"[\^=(\[+*]", gold) and not _WORD.search(gold))
    if formula or _QUANTITY.fullmatch(gold):
        return "number"
    if not _WORD.search(gold):
        return "token"
    return "number" if re.match(r"\W{0,2}\d", gold) and kind_of_answer(gold) == "quantity" else "words"


def _repeat(golds: Sequence[str]) -> bool:
    """Whether most golds are another problem's too."""
    return 3 * sum(count for count in Counter(golds).values() if count > 1) > 2 * len(golds)


def _are_sentences(golds: Sequence[str]) -> bool:
    """A label is graded by its first line and listed in the prompt, which does not suit replies that merely repeat."""
    return 2 * sum(is_sentence(gold) for gold in golds) > len(golds)


def _are_recalled(problems: Sequence[Problem]) -> bool:
    """Whether nearly all golds were said in earlier turns. However often they repeat, they are no closed set."""

    def recalled(problem: Problem) -> bool:
        earlier = problem.conversation[:-1] if problem.conversation else []
        return any(problem.answer in each["content"] for each in earlier if each.get("role") in ("user", "tool"))

    return 10 * sum(map(recalled, problems)) > 9 * len(problems)


def is_sentence(gold: str) -> bool:
    return len(gold.split()) > 3 and gold.endswith((".", "!", "?")) and _form(gold) == "words"


def _number_classes(golds: Sequence[str]) -> bool:
    """Whether they count from -1, 0 or 1 without a gap, several times each, as a data set's class numbers do."""
    distinct = set(golds)
    runs = ({str(number) for number in range(first, first + len(distinct))} for first in (-1, 0, 1))
    return len(golds) >= 4 * len(distinct) > 4 and distinct in runs
