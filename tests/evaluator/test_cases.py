"""The sample chat files and graded outputs that may lie beside the checkout, each with its right result."""

import pytest

from rlc_client.method.tool_calls import read_reply
from rlc_evaluator.problems import read_problems
from rlc_evaluator.rows import Layout
from rlc_evaluator.tasks import Task
from tests.support.commands import ROOT, as_json

CASES = ROOT.parent / "shared" / "cases"
pytestmark = pytest.mark.skipif(not CASES.is_dir(), reason="the sample files are not beside the checkout")

WORDS, CALL, BOTH = (True, 0), (False, 1), (True, 1)


@pytest.mark.parametrize(
    ("file", "task", "messages", "replies"),
    [
        ("kto-messages.jsonl", "text", [0, 0], [WORDS] * 2),
        ("kto-completion.jsonl", "text", [0, 0], [WORDS] * 2),
        ("weight-zero.jsonl", "text", [0, 0], [WORDS] * 2),
        ("alpaca-system-history.json", "text", [4, 4], [WORDS] * 2),
        ("sharegpt-system-column.json", "text", [2, 2], [WORDS] * 2),
        ("tool-call-with-text.jsonl", "tool", [1, 1], [BOTH] * 2),
        ("tool-call-only.jsonl", "tool", [1, 1], [CALL] * 2),
        ("sharegpt-function-call.json", "tool+text", [1, 3, 1], [CALL, WORDS, CALL]),
        ("rasa.json", "label", [0] * 4, [WORDS] * 4),
        ("sql-as-label.json", "code", [0] * 6, [WORDS] * 6),
    ],
)
def test_a_chat_file_gives_its_task_its_conversations_and_its_replies(file, task, messages, replies):
    problems = read_problems(CASES / "chats" / file, Layout(answer_field="query" if task == "code" else None))
    assert str(Task.of(problems)) == task
    assert [len(each.conversation or ()) for each in problems] == messages
    assert [(bool(text), len(calls)) for text, calls in (read_reply(each.answer) for each in problems)] == replies


def test_the_files_that_hold_the_same_right_replies_give_the_same_golds():
    files = "kto-messages.jsonl", "kto-completion.jsonl", "trace-export.json", "dpo-turn-object.json"
    read = [read_problems(CASES / "chats" / file) for file in (*files, "expected-and-actual.csv")]
    assert len({tuple((each.question, each.answer) for each in problems) for problems in read}) == 1


@pytest.mark.parametrize(
    ("name", "right"),
    [("fenced-code", True), ("json-after-bracket", True), ("label-order", True), ("code-case", False)],
)
def test_an_output_gets_its_verdict(name, right):
    assert as_json("rlc", "grade", CASES / "grading-code" / f"grade-{name}.jsonl")["verdicts"] == [right] * 2
