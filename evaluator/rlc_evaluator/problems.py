"""Problems, and how they are read from rows such as {"question": "...", "solution": "48 - 31 = 17", "answer": "17"}."""

import json
import logging
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from rlc_client.method.conversation import Conversation, Question, newest_turn, tools_of
from rlc_client.method.tool_calls import read_reply, with_plain_calls, with_plain_tools
from rlc_evaluator.answers.code import is_code
from rlc_evaluator.answers.kinds import kind_of_answer
from rlc_evaluator.answers.spans import last_box
from rlc_evaluator.choices import Options, listed_choices, shuffled_choices, with_options
from rlc_evaluator.fields import ANSWER, WANTED, field_names, wanted_fields
from rlc_evaluator.fields import QUESTION as QUESTION
from rlc_evaluator.fields import SOLUTION as SOLUTION
from rlc_evaluator.rows import Layout, MissingField, Names, Row, read_table
from rlc_evaluator.rows.row import Spoiled, is_blank, with_numbers
from rlc_evaluator.shaped import WHOLE_CHAT
from rlc_evaluator.shapes import Shaped, shape, tell_assumed
from rlc_proto.errors import InvalidInput, first_line
from rlc_proto.manifest import Evidence

_log = logging.getLogger(__name__)

_CONCLUSION = re.compile(
    r"(?:(?<=[.\n])\s*(?:(?:so|therefore|thus),? )?(?:the )?(?:final )?answer(?: is:?|:)|\nA:)"
    r" *(?P<gold>[^\n]{1,40}?)\.?\Z",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Problem:
    """`answer` is the gold. `solution` is a worked one, for the reference teacher and few-shot text.

    `Problem.of` also takes a conversation, with a system prompt of its own, earlier turns or tools. The `question` is
    then its newest turn, which is the text that a bank looks up. A gold holds any tool calls in the plain form of
    `rlc_client.method.tool_calls`.
    """

    question: str
    answer: str
    solution: str = ""

    @staticmethod
    def of(asked: Question, answer: str, solution: str = "") -> "Problem":
        """From text or chat messages. A conversation that is one turn of the user's is kept as its text."""
        if isinstance(asked, str):
            return Problem(asked, answer, solution)
        chat = asked if isinstance(asked, Conversation) else Conversation(asked)
        if not chat:
            raise InvalidInput("a conversation has no messages")
        if len(chat) == 1 and chat[0].get("role") == "user" and not chat.tools:
            return Problem(newest_turn(chat), answer, solution)
        return ChatProblem(newest_turn(chat), answer, solution, chat.json)

    @property
    def conversation(self) -> Conversation | None:
        """None if the question is all that is asked."""
        return None

    @property
    def asked(self) -> Question:
        """What the model is given."""
        return self.conversation or self.question

    @property
    def exact(self) -> str | dict[str, Any]:
        """All that is asked, as JSON can hold it, for the name of work that is kept."""
        return self.conversation.as_dict() if self.conversation else self.question

    @cached_property
    def key(self) -> str:
        """What two copies of one problem have in common, however they are spelt."""
        return same_text(self.transcript)

    @property
    def transcript(self) -> str:
        """All that is asked as plain text, for a reader such as a teacher. Without a conversation, the question."""
        if not self.conversation:
            return self.question
        messages, tools = with_plain_calls(self.conversation), self.conversation.tools
        shown = with_plain_tools(messages, tools) if tools else messages
        return "\n\n".join(f"{str(message.get('role')).capitalize()}: {message['content']}" for message in shown)

    def asking(self, question: str) -> "Problem":
        """The same problem, with other words for the user's newest turn. After a tool's result, it is unchanged."""
        if not self.conversation:
            return replace(self, question=question)
        *earlier, newest = self.conversation
        if newest.get("role") != "user":
            return self
        chat = Conversation([*earlier, {**newest, "content": question}], self.conversation.tools)
        return self.of(chat, self.answer, self.solution)

    def without_system(self, system_prompt: str) -> "Problem":
        """The same problem without its system turn, if that is this one."""
        chat = self.conversation
        if not chat or (chat[0].get("role"), chat[0]["content"]) != ("system", system_prompt):
            return self
        return self.of(Conversation(chat[1:], chat.tools), self.answer, self.solution)

    def as_evidence(self) -> dict[str, str]:
        """The fields of an entry's evidence from which `problem_in` makes it again."""
        return {
            "problem": self.question,
            "answer": self.answer,
            "conversation": self.conversation.json if self.conversation else "",
        }

    def as_row(self) -> dict[str, Any]:
        """As `rlc problems` prints it, and as it is read back."""
        row = {"question": self.question, "answer": self.answer, "solution": self.solution}
        return row | (self.conversation.as_dict() if self.conversation else {})


@dataclass(frozen=True)
class ChatProblem(Problem):
    """`chat` is the conversation as JSON. `Problem.of` makes these."""

    chat: str = ""

    @cached_property
    def conversation(self) -> Conversation:
        return Conversation.from_json(self.chat)


def problem_in(evidence: Evidence) -> Problem:
    """The problem that an entry came from."""
    if evidence.conversation:
        return ChatProblem(evidence.problem, evidence.answer, chat=evidence.conversation)
    return Problem(evidence.problem, evidence.answer)


def read_problems(path: str | Path, layout: Layout | None = None) -> list[Problem]:
    """The problems in a file. `sources.load_problems` takes benchmarks' names too."""
    layout = layout or Layout()
    shaped = shape(read_table(path, wanted_fields(layout), layout).rows, layout)
    problems = shaped_problems(shaped)
    tell_assumed(shaped, str(path))
    return problems


def layout_for(row: Row, layout: Layout) -> Layout:
    """With the row's wanted output as its answer, if it needs that."""
    if layout.answer_field or row.has([*ANSWER, *field_names(layout)["solution"]]):
        return layout
    return replace(layout, answer_field=next((name for name in WANTED if row.has([name])), None))


def problems_in(rows: Sequence[Row], layout: Layout) -> list[Problem]:
    """One for each row, in order. A row that gives none raises InvalidInput."""
    return shaped_problems(shape(rows, layout))


def shaped_problems(shaped: Shaped) -> list[Problem]:
    return [problem for problem, _ in problems_with_rows(shaped)]


def problems_with_rows(shaped: Shaped) -> list[tuple[Problem, Row]]:
    rows, layout = shaped.rows, shaped.layout
    rows = _answered(rows, layout) if layout.unanswered == "skip" else rows
    rows = _usable(rows, layout) if layout.skip_bad_rows else rows
    problems = [_problem(row, layout) for row in rows]
    options: Sequence[Options | None]
    if layout.choices_field:
        golds = [problem.answer for problem in problems]
        options = listed_choices(rows, layout.choices_field, golds, layout.skip_bad_rows)
    elif any(row.has(["Incorrect Answer 1"]) for row in rows):
        options = shuffled_choices(rows, field_names(layout)["answer"])
    else:
        for name in ("choices", "options"):
            if rows and any(rows[0].values(name)):
                _log.warning("warning: %s: --choices-field %s would put its options to the model", rows[0].place, name)
        return list(zip(problems, rows, strict=True))
    return [
        (replace(problem.asking(with_options(problem.question, own[0])), answer=own[1]), row)
        for problem, row, own in zip(problems, rows, options, strict=True)
        if own
    ]


def _has_gold(row: Row, layout: Layout) -> bool:
    names = field_names(layout_for(row, layout))
    return not all(is_blank(value) for name in (*names["answer"], *names["solution"]) for value in row.values(name))


def _answered(rows: Sequence[Row], layout: Layout) -> Sequence[Row]:
    """If none is, all are kept, so that the first one raises."""
    kept = [row for row in rows if _has_gold(row, layout) or isinstance(row.fields.get(WHOLE_CHAT), Spoiled)]
    if 0 < len(kept) < len(rows):
        _log.warning("%d of %d rows have no answer, and are passed over", len(rows) - len(kept), len(rows))
    return kept or rows


def _usable(rows: Sequence[Row], layout: Layout) -> Sequence[Row]:
    """If none is, the fault is not with some rows: all are kept, so that the first one raises."""
    kept, faults = [], []
    for row in rows:
        try:
            _problem(row, layout)
            if not layout.choices_field and row.has(["Incorrect Answer 1"]):
                shuffled_choices([row], field_names(layout)["answer"])
            kept.append(row)
        except InvalidInput as fault:
            faults.append(fault)
    for each in faults if kept else ():
        _log.warning("warning: left out %s", each)
    return kept or rows


def _problem(row: Row, layout: Layout) -> Problem:
    layout = layout_for(row, layout)
    names = field_names(layout)
    if isinstance(chat := row.fields.get(WHOLE_CHAT), Spoiled):
        raise row.fault(chat.cause)
    asked = chat if isinstance(chat, Conversation) else required(row, names["question"], "question")
    if layout.unanswered == "keep" and not _has_gold(row, layout):
        return Problem.of(asked, "")
    if layout.solution_field and not row.has(names["solution"]):
        required(row, names["solution"], "solution")
    gold, worked = gold_in(row, layout)
    return Problem.of(asked, gold, row.get(names["solution"]) or worked)


def gold_in(row: Row, layout: Layout) -> tuple[str, str]:
    """(gold, the working that came with it). Without an answer, it is the one that the solution ends on."""
    names = field_names(layout)
    if structured := _structured(row, names["answer"], layout):
        return structured, ""
    answer = row.get(names["answer"])
    if not answer and not layout.answer_field:
        solution = row.get(names["solution"])
        answer = last_box(solution) or (solution if "####" in solution.rpartition("\n")[2] else "")
    answer = answer or required(row, names["answer"], "answer")
    if tools_of(row.fields.get(WHOLE_CHAT, "")):  # an agent's reply is learnt as it was said
        return answer, ""
    gold, worked = split_gold(answer)
    if not gold:
        raise row.fault("nothing follows '####' in its answer")
    return gold, worked


def _structured(row: Row, names: Names, layout: Layout) -> str:
    """A gold that is stored as an object, or with `json_golds` as any JSON, as its text. Otherwise empty."""
    value = next((value for name in names for value in row.values(name) if value not in (None, "")), None)
    # An object of lists is how data sets store several accepted answers, and a flag must pick one of those.
    record = isinstance(value, dict) and not (value and all(isinstance(item, list) for item in value.values()))
    listed = layout.json_golds or (names[0] == "labels" and isinstance(value, list))
    if not record and not (listed and isinstance(value, dict | list | bool)):
        return ""
    try:
        return json.dumps(with_numbers(value), ensure_ascii=False, allow_nan=False).encode().decode()
    except (TypeError, ValueError, RecursionError) as error:
        raise row.fault(f"its answer can't be written as JSON: {first_line(error)}") from None


def required(row: Row, names: Names, field: str) -> str:
    try:
        return row.require(names)
    except MissingField as error:
        raise MissingField(f"{error}; --{field}-field names the one to read") from None


def split_gold(answer: str) -> tuple[str, str]:
    """(gold, worked solution) of an answer field, which may hold both.

    Then the working ends on GSM8K's `#### 18`, on a box, or on a value as in "The answer is 18."
    """
    if read_reply(answer)[1] or (
        is_code(answer) and "\\boxed" not in answer and not re.search(r"\n#### ?\S+\Z", answer)
    ):
        return answer, ""
    ending = _CONCLUSION.search(answer[-200:]) if "\\boxed" not in answer[-200:] else None
    if ending and (kind_of_answer(ending["gold"]) != "text" or ending["gold"].lower() in ("yes", "no")):
        worked = answer[: len(answer) - len(ending[0])]
        return ending["gold"], split_gold(worked)[1] or _without_sums(worked)
    worked, marker, gold = answer.rpartition("####")
    if marker and "\n" not in gold.strip():
        return gold.strip(), _without_sums(worked)
    boxed = last_box(answer)
    return boxed or answer, answer if boxed and len(answer.split()) > len(boxed.split()) + 5 else ""


def _without_sums(working: str) -> str:
    """GSM8K's notes for a calculator."""
    return re.sub(r"<<[^<>]*>>", "", working).strip()


def same_text(question: str) -> str:
    """What two spellings of one question have in common."""
    return "".join(unicodedata.normalize("NFKC", question).casefold().split())


def worked_text(problem: Problem) -> str:
    """The worked solution as a model should write it: a blank line between steps, and a boxed answer last."""
    solution = split_gold(problem.solution)[1] or problem.solution
    # A line is a step only where the solution has no paragraphs and no LaTeX that might span lines.
    by_line = "\n\n" not in solution and "\\" not in solution
    steps = [step.strip() for step in solution.split("\n" if by_line else "\n\n") if step.strip()]
    if steps and re.match(r"(?i)(the )?(final )?answer( is\b|:)", steps[-1]):
        steps.pop()
    if not steps or last_box(steps[-1]) is None:
        steps.append(f"The answer is \\boxed{{{problem.answer}}}.")
    return "\n\n".join(steps)
