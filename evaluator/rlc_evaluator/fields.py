"""What the fields of a problem are called."""

import re

from rlc_evaluator.rows import Layout, Names
from rlc_evaluator.rows.row import plain_name

QUESTION = ("question", "problem", "prompt", "query", "input", "questions", "problems")
EXPECTED = (
    *("expected_answer", "expected_output", "expected_response", "expected", "ground_truth", "gold_answer"),
    *("correct_answer", "reference_answer", "reference_output", "ideal", "ideal_answer", "ideal_response"),
    *("corrected_answer", "corrected_output", "corrected_response"),
)
"""Beside one of these, even `answer` is only what some model said."""
CHOSEN = ("chosen", "chosen_response", "preferred_output")
REJECTED = ("rejected", "rejected_response", "non_preferred_output")
ANSWER = (
    *("answer", "expected_answer", "target", "gold", "final_answer"),
    *("gold_answer", "correct_answer", "ground_truth", "answers", "answer_key"),
    *EXPECTED,
    *CHOSEN,
)
SOLUTION = ("solution", "reference_solution", "worked_solution", "solutions")
WANTED = ("output", "label")
"""The gold of a row that has neither an answer nor a solution."""
RECORDED = ("output", "response", "completion", "actual_output", "model_output", "model_answer", "prediction", "reply")
"""What some model said, which is the gold only if a row has no other."""

CHAT = ("messages", "conversations", "conversation", "contents", "chat", "dialog", "dialogue", "turns")
TEXT = ("instruction", "text", "sentence", "utterance", "user_input", "user_message")
REPLY = (
    "response",
    "completion",
    "reply",
    "assistant",
    "reference",
    "category",
    "intent",
    "class",
    "labels",
    "correct",
)
"""These and TEXT are read only if a source has none of the names above, and the user is told."""

SLOT = re.compile(r"\{\{|\}\}|\{([^{}]+)\}")
"""In a template."""

_BOOKKEEPING = re.compile(
    r"(?:u?u?id|idx|index|unnamed:?\d*|url|timestamp|(?:created|updated)(?:at)?|time|split|version|hits|status|model|method"
    r"|temperature|topp|seed|stream|usage|object|latency(?:ms)?|max(?:completion)?tokens|finishreason"
    r"|(?:custom|request|trace|span|message|row|example|sample|prompt|question|conversation|session)id)"
)


def is_bookkeeping(name: str) -> bool:
    """Whether a field only says where a row came from, and so can't change what it means."""
    return bool(_BOOKKEEPING.fullmatch(plain_name(name)))


def field_names(layout: Layout) -> dict[str, Names]:
    """For each field of a Problem, the names that it is looked for under."""
    given = layout.question_field, layout.answer_field, layout.solution_field
    usual = {"question": QUESTION, "answer": ANSWER, "solution": SOLUTION}
    return {field: (name,) if name else usual[field] for field, name in zip(usual, given, strict=True)}


def wanted_fields(layout: Layout) -> list[Names]:
    """What a header must have: a question, and something that holds the gold."""
    names, slots = field_names(layout), [slot for slot in SLOT.findall(layout.question_template or "") if slot]
    question = (*slots,) or (*names["question"], *(() if layout.question_field else (*CHAT, *TEXT)))
    golds = (*names["answer"], *names["solution"], *(() if layout.answer_field else (*WANTED, *CHAT, *REPLY)))
    return [question, (*golds, *question) if layout.unanswered == "keep" else golds]
