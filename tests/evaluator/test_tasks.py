import json
import sys

import pytest

from rlc_client import Conversation
from rlc_client.method.tool_calls import Call, write_reply
from rlc_evaluator.custom import CustomGrader
from rlc_evaluator.grading import grade_as
from rlc_evaluator.problems import Problem, read_problems
from rlc_evaluator.rows import Layout
from rlc_evaluator.tasks import ANY, Task, task_for_grading
from rlc_proto.errors import InvalidInput
from tests.support.banks import random_bank
from tests.support.commands import write_rows

NUMBERS = [str(3 * number + 7) for number in range(30)]
LABELS = ["card_lost", "top-up failed", "Refund?"] * 10
NAMES = [f"Saint {letter}{other}ton" for letter in "ABCDEF" for other in "aeiou"]
OBJECTS = [json.dumps({"city": name}) for name in NAMES]
STOCK = write_reply("", [Call("stock", {"shelf": 4, "kind": "jam"})])
CLOSE = write_reply("", [Call("close", {})])


def problems(golds, solution=""):
    return [Problem(f"question {number}", gold, solution) for number, gold in enumerate(golds)]


@pytest.mark.parametrize(
    ("golds", "task"),
    [
        (NUMBERS, "math"),
        (["\\frac{1}{2}", "x^2+1", "(3, 4)", "[2,5]", "$5", "12%", "9 (apples)", "4x", "2 1/2", "even"], "math"),
        (["7"], "math"),
        (list("ABCD") * 5, "choice"),
        (LABELS, "label"),
        (["yes", "no"] * 4, "label"),
        (["book", "Book.", "cancel", "CANCEL"], "label"),
        (["正面", "负面"] * 4, "label"),
        (list("012") * 9, "label"),
        (["A", "B", "ungraded", "absent"] * 6, "label"),
        (NAMES, "text"),
        ([*NAMES, *NUMBERS[:9]], "text"),
        ([f"2024-03-{day}" for day in range(10, 30)], "text"),
        ([*OBJECTS, "{}", "[]", '["a"]'], "json"),
        ([*NUMBERS, *LABELS, *LABELS], "label+math"),
        ([*NUMBERS, *NUMBERS, *OBJECTS], "math+json"),
        ([*LABELS, *LABELS, "{}"], "label"),
        (["SELECT a FROM t", "select count(*) from t", "DROP TABLE t"] * 4, "code"),
        (["ls -la", "find . -name x", "git status", "pwd"], "code"),
        (["def f():\n    pass", "return len(x)", "```js\nx++\n```"], "code"),
        (["select one from the menu", "return item", "update the card", "apple(s)"] * 3, "label"),
        (["log(6)", "f(x)", "sqrt(2)"], "math"),
        (["bug, urgent", "bug", '["urgent", "refund"]', "refund"], "labels"),
        ([f"Expect {sky}, at {n} degrees." for sky in ("rain", "fog") for n in (3, 9)], "text"),
        (["Lyon, France", "Nice, France", "Bern, Switzerland"] * 3, "label"),
        (["I will leave it as it is.", "That is done for you now."] * 4, "text"),
        ([*NAMES, STOCK], "text+tool"),
    ],
)
def test_the_kind_is_told_from_the_golds(golds, task):
    assert str(Task.of(problems(golds))) == task


def test_problems_with_worked_solutions_are_reasoned_out_whatever_their_golds():
    worked = problems(["yes", "no"] * 9, "Since it floats, it is lighter.")
    assert Task.of(worked).wanted_text(worked[0]) == "Since it floats, it is lighter.\n\nThe answer is \\boxed{yes}."


def test_the_kind_picks_the_prompt_and_the_lesson():
    mixed = Task.parse("Label + math")
    assert [mixed.wanted_text(each) for each in problems(["card_lost", "7"])] == [
        "card_lost",
        "The answer is \\boxed{7}.",
    ]
    assert [mixed.kind_of(gold) for gold in ("P2", "x", "4x", "1:30")] == ["label", "label", "math", "math"]
    assert Task.parse("label").wanted_text(Problem("?", "7", "working")) == "7"
    assert Task.parse("math+choice").prompt([]) is None
    assert Task.parse("label").prompt(problems(LABELS)).endswith("The labels: Refund?, card_lost, top-up failed.")
    assert "The labels" not in Task.parse("label").prompt(problems([name * 2 for name in NAMES]))
    with pytest.raises(InvalidInput, match="no task 'poem'; there are math, choice"):
        Task.parse("poem")


def test_a_few_test_rows_are_graded_as_their_bank_writes_them():
    labelled = random_bank(task="label").manifest
    assert str(task_for_grading(problems(LABELS[:3]), labelled)) == "label"
    assert str(task_for_grading(problems(NUMBERS), labelled)) == "label+math"
    assert task_for_grading(problems([*NAMES, "7"]), random_bank().manifest).kind_of("7") == "math"


@pytest.mark.parametrize(
    ("kind", "output", "gold", "right"),
    [
        ("label", "card_lost", "card_lost", True),
        ("label", ' "Card lost".\nBecause the customer says so.', "card_lost", True),
        ("label", "The label is: **card-lost**", "card_lost", True),
        ("label", "So the answer is \\boxed{\\text{card\\_lost}}.", "card_lost", True),
        ("label", "card_lost_abroad", "card_lost", False),
        ("label", "card_lost or card_stolen", "card_lost", False),
        ("label", "not spam", "spam", False),
        ("label", "ham\nspam", "spam", False),
        ("label", "C", "C++", False),
        ("label", "A", "A-", False),
        ("label", "1", "-1", False),
        ("label", "", ".", False),
        ("text", "paris.", "Paris", True),
        ("text", "listen", "silent", False),
        ("text", "Lyon, or perhaps Paris", "Paris", False),
        ("text", "The answer is blowing.\n\nIn the wind.", "The answer is blowing.\n\nIn the wind.", True),
        ("text", "re sign", "re-sign", False),
        ("json", 'Here:\n```json\n{"b": [1.0, null], "a": "x"}\n```', '{"a": "x", "b": [1, null]}', True),
        ("json", '{"a": "X"}', '{"a": "x"}', False),
        ("json", '{"a": true}', '{"a": 1}', False),
        ("json", '{"a": "1"}', '{"a": 1}', False),
        ("json", '{"a": 1, "b": 2}', '{"a": 1}', False),
        ("json", '{"x": {"a": 1}', '{"a": 1}', False),
        ("json", '{"a": 2} {"a": 1}', '{"a": 1}', False),
        ("json", "[2, 1]", "[1, 2]", False),
        ("json", "[" * 100_000, "[]", False),
        ("json", " true", "true", True),
        ("json", '[ok] see [3], and {this}: {"a": 1}', '{"a": 1}', True),
        ("json", "As in [3]: [1, 2, 5]", "[1, 2, 5]", True),
        ("json", "[3] is the list.", "[3]", True),
        ("json", "[2] or [3]", "[3]", False),
        ("json", '[{"a": 1}]', '{"a": 1}', False),
        ("json", '[{"a": 1}, ', '{"a": 1}', False),
        (
            "code",
            "Try:\n```sql\nSELECT a\n  FROM t WHERE b='x y';\n```\nDone.",
            "SELECT a FROM t WHERE b = 'x y'",
            True,
        ),
        ("code", "SELECT a FROM t WHERE b = 'x  y'", "SELECT a FROM t WHERE b = 'x y'", False),
        ("code", "`grep -i x`", "```sh\ngrep -i x\n```", True),
        ("code", "grep -I x", "grep -i x", False),
        ("code", "```python\n    if a:\n\n        b()  ", "if a:\n    b()", True),
        ("code", "if a:\nb()", "if a:\n    b()", False),
        ("code", "", "pwd", False),
        ("labels", "Labels: Top-up, bug and", '["bug", "top_up"]', False),
        ("labels", "Labels: Top-up, and bug.", '["bug", "top_up"]', True),
        ("labels", "- urgent\n- bug\n\nBoth fit.", "bug; urgent", True),
        ("labels", 'They are ["urgent", "bug"]', "bug, urgent", True),
        ("labels", "bug", "bug, urgent", False),
        ("labels", "bug, urgent, refund", "bug, urgent", False),
        ("labels", "[]", "[]", True),
        ("labels", "", "[]", False),
        ("contains", "It is on the **Third**  floor, by the lift.", "third floor", True),
        ("contains", "A comparison", "Paris", False),
        ("contains", "It costs 15.50, or 2.5 each.", "5", False),
        ("contains", "<think>Paris?</think>Lyon", "Paris", False),
        ("contains", "首都是北京市", "北京", True),
        ("tool", 'So. <tool_call>{"arguments": {"kind": "jam", "shelf": 4.0}, "name": "stock"}', STOCK, True),
        ("tool", '{"name": "stock", "parameters": {"shelf": 4, "kind": "jam"}}', f"Wait.\n{STOCK}", True),
        ("tool", CLOSE + STOCK, STOCK + CLOSE, True),
        ("tool", CLOSE, '{"name": "close", "arguments": {}}', True),
        ("tool", STOCK.replace("4", '"4"'), STOCK, False),
        ("tool", STOCK.replace("stock", "order"), STOCK, False),
        ("tool", STOCK + STOCK, STOCK, False),
        ("tool", STOCK, STOCK + CLOSE, False),
        ("tool", "Wait.", f"Wait.\n{STOCK}", False),
        ("tool", "I leave it.", "It stays open.", True),
        ("tool", CLOSE, "It stays open.", False),
        ("text", f"It stays open.\n\n{CLOSE}", "It stays open.", False),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_output_that_is_its_own_answer_is_graded_as_its_kind(kind, output, gold, right):
    assert grade_as(Task((kind,)), None, output, Problem("", gold)).correct is right


def test_without_a_task_each_gold_is_graded_as_it_looks(grader):
    rows = [
        ("\\boxed{2x+2x}", "4x"),
        ("The answer is 0.5", "\\frac12"),
        ("I pick (B)", "B"),
        ("Paris", "Paris"),
        ("{ }", "{}"),
    ]
    assert all(grade_as(ANY, grader, output, Problem("", gold)).correct for output, gold in rows)


def test_a_gold_may_be_stored_as_json(tmp_path):
    path = write_rows(tmp_path / "rows", [{"input": "Oslo?", "target": {"city": "Oslo ☂", "days": [1]}}])
    assert read_problems(path)[0].answer == '{"city": "Oslo ☂", "days": [1]}'
    path = write_rows(tmp_path / "rows", [{"input": "Who?", "target": gold} for gold in (["Ann", "Bo"], ["Cy"], [])])
    assert [each.answer for each in read_problems(path, Layout(json_golds=True))] == ['["Ann", "Bo"]', '["Cy"]', "[]"]
    with pytest.raises(InvalidInput, match="is a list"):
        read_problems(path)


def test_rows_of_an_input_and_the_wanted_output_need_no_flag(tmp_path):
    (tmp_path / "table.csv").write_text("input,label\nI lost it,card_lost\n")
    rows = [{"input": "a", "output": "b"}, {"input": "a", "output": "wrong", "answer": "b"}]
    assert read_problems(tmp_path / "table.csv") == [Problem("I lost it", "card_lost")]
    assert read_problems(write_rows(tmp_path / "rows", rows)) == [Problem("a", "b")] * 2


def test_a_users_grader_decides_alone_and_its_faults_are_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_checks.py").write_text(
        "def begins(output, gold): return output.startswith(gold)\n"
        "def echoes(output, gold, question): return output == question\n"
        "def wordy(output, gold): return 'False'\n"
        "def broken(output, gold): return 1 / 0\n"
        "def lonely(output): return True\n"
    )
    problem = Problem("Say hi", "7")

    def verdict(name, output):
        return grade_as(Task(), None, output, problem, CustomGrader(name)).correct

    assert [verdict("my_checks:begins", output) for output in ("7 or 8", "\\boxed{7}")] == [True, False]
    assert verdict(f"{tmp_path}/my_checks.py:echoes", "Say hi")
    for name, cause in (
        ("my_checks", "must be MODULE:FUNCTION"),
        ("no_such_checks:begins", "can't import .* No module named"),
        ("my_checks:absent", "has no function 'absent'"),
        ("my_checks:lonely", r"must take \(output, gold\)"),
        ("my_checks:wordy", "returned 'False'"),
        ("my_checks:broken", "failed on the output 'x' and the gold '7': ZeroDivisionError"),
    ):
        with pytest.raises(InvalidInput, match=cause):
            verdict(name, "x")


def test_in_a_conversation_a_bare_gold_is_the_reply_and_a_call_in_any_style_is_not_words():
    problem = Problem.of(Conversation("How many?", [{"name": "close"}]), "7")
    assert Task().wanted_text(problem) == "7"
    call = '{"name": "close", "arguments": {"shelf": 7}}'
    assert not grade_as(Task(("contains",)), None, call, problem).correct
    assert grade_as(Task(("contains",)), None, call, Problem("How many?", "7")).correct


def test_golds_that_are_recalled_from_earlier_turns_are_text_however_often_they_repeat():
    def task(earlier):
        turns = [("user", earlier), ("assistant", "Noted."), ("user", "Where?")]
        return str(Task.of([Problem.of([{"role": role, "content": text} for role, text in turns], "Oslo")] * 4))

    assert (task("Send it to Oslo."), task("Send it north.")) == ("text", "label")
