"""What the fields of a problem are called."""

import re

from rlc_evaluator.rows import Layout, Names

QUESTION = ("question", "problem", "prompt", "query", "input", "questions", "problems")
ANSWER = (
    *("answer", "expected_answer", "target", "gold", "final_answer"),
    *("gold_answer", "correct_answer", "ground_truth", "answers", "answer_key"),
)
SOLUTION = ("solution", "reference_solution", "worked_solution", "solutions")
WANTED = ("output", "label")
"""The gold of a row that has neither an answer nor a solution."""

CHAT = ("messages", "conversations", "conversation")
TEXT = ("instruction", "text", "sentence", "utterance")
REPLY = ("response", "completion", "category", "intent", "class", "correct")
"""These and TEXT are read only if a source has none of the names above, and the user is told."""

SLOT = re.compile(r"\{\{|\}\}|\{([^{}]+)\}")
"""In a template."""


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
