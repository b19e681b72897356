"""Questions that are split over fields, chats, tables without known names, and options in their many forms."""

import pytest
from openpyxl import Workbook

from rlc_evaluator.problems import Problem, read_problems, split_gold
from rlc_evaluator.rows import Layout
from rlc_evaluator.sources import load_problems
from rlc_proto.errors import InvalidInput
from tests.support.commands import as_json, write_rows

LONG = "A farm has nine hens and two of them run off."


@pytest.fixture
def saved(tmp_path):
    def save(data):
        if isinstance(data, str):
            (tmp_path / "table.txt").write_text(data)
            return tmp_path / "table.txt"
        return write_rows(tmp_path / "rows.jsonl", data)

    return save


def turns(*texts, roles=("user", "assistant"), keys=("role", "content")):
    return [dict(zip(keys, (roles[at % 2], text), strict=True)) for at, text in enumerate(texts)]


@pytest.mark.parametrize(
    ("data", "question", "answer", "told"),
    [
        ([{"Body": "Bo has 3.", "Question": "How many?", "Answer": 3}], "Bo has 3. How many?", "3", "'body' and then"),
        ([{"body": "Bo has 3.", "question": "Bo has 3. How many?", "answer": 3}], "Bo has 3. How many?", "3", ""),
        ([{"passage": LONG, "question": "Is it?", "answer": True}], f"{LONG}\n\nIs it?", "True", "'passage'"),
        ([{"instruction": "Shout.", "input": "a", "output": "A"}], "Shout.\n\na", "A", "'instruction' and then"),
        ([{"instruction": "Say a.", "input": "", "output": "a"}], "Say a.", "a", "'instruction'"),
        (
            [{"instruction": "Who?", "context": "Bo.", "response": "Bo", "category": "qa"}],
            "Who?\n\nBo.",
            "Bo",
            "'response'",
        ),
        ("Question,Numbers,Answer\nnumber1 less number0 ?,2.0 10.5,8.5\n", "10.5 less 2 ?", "8.5", "filled in"),
        ([{"messages": turns("Hi?", "Ho")}], "Hi?", "Ho", "last turn in 'messages'"),
        (
            [{"conversations": turns("Hi?", "Ho", roles=("human", "gpt"), keys=("from", "value"))}],
            "Hi?",
            "Ho",
            "last turn",
        ),
        ([{"messages": turns("1?", "2", "And?", "3")}], "1?", "2", "each of the assistant's turns"),
        ([{"prompt": turns([{"type": "text", "text": "Hi?"}]), "ground_truth": "5"}], "Hi?", "5", "in 'prompt'"),
        ([{"prompt": turns("Hi?"), "completion": turns("", "Ho")[1:]}], "Hi?", "Ho", "in 'prompt'"),
        ("text,category\nI lost it,card\n", "I lost it", "card", "--answer-field is 'category'"),
        ("id,mood,Tweet\n7,sad,It rains again\n9,sad,No sun\n", "It rains again", "sad", "--question-field is 'Tweet'"),
        (
            "spam\tWin a big prize now, today\nham\tSee you\nspam\tFree\n",
            "Win a big prize now, today",
            "spam",
            "'column 2'",
        ),
        ("What is 2; or so?,2\nWhat is 3?,3\n", "What is 2; or so?", "2", "'column 1'"),
        ("Halb 5?;2,5\nHalb 7?;3,5\n", "Halb 5?", "2.5", "'column 1'"),
        ("1,What is 2?,2\n2,What is 9?,9\n", "What is 2?", "2", "'column 2'"),
        ("Where is my card?,query\nthanks,other\nwhy,query\n", "Where is my card?", "query", "'column 1'"),
    ],
)
def test_a_shape_is_read_with_no_flag_and_says_what_was_assumed(saved, caplog, data, question, answer, told):
    assert read_problems(saved(data))[0] == Problem(question, answer)
    assert told in caplog.text and "not read" not in caplog.text


def test_a_sheet_without_a_header_and_a_table_that_must_be_told_so(tmp_path, saved):
    book = Workbook()
    for row in (["What is 2?", 2], ["What is 3?", 3]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert [each.answer for each in read_problems(tmp_path / "book.xlsx")] == ["2", "3"]
    assert [
        len(as_json("rlc", "problems", saved("cat,gato\ndog,perro\n"), *flag)) for flag in ([], ["--no-header"])
    ] == [1, 2]


def test_a_chats_system_turn_is_the_prompt_and_its_reply_the_working(saved):
    def chat(system, **more):
        return {
            "messages": [{"role": "system", "content": system}, *turns("2 + 5?", "2 + 5 = 7.\nThe answer is 7.")],
            **more,
        }

    found = load_problems(saved([chat("Add.")] * 2))
    asked = chat("Add.")["messages"][:2]
    assert (found.instruction, found.problems[0]) == ("Add.", Problem.of(asked, "7", "2 + 5 = 7."))
    found = load_problems(saved([chat("Add.", answer=7), chat("Sum.", answer=8)]))
    assert found.instruction is None
    assert [each.solution for each in found.problems] == ["2 + 5 = 7.\nThe answer is 7.", ""]
    with pytest.raises(InvalidInput, match=r"line 2: no turn of the user's"):
        load_problems(saved([chat("Add."), {"messages": [{"role": "assistant", "content": "7"}]}]))


def test_unread_text_and_unfilled_placeholders_are_warned_of_and_a_template_reads_it(saved, caplog):
    path = saved([{"setting": LONG, "question": "How many {stay}?", "answer": 7, "url": "a/" * 40}])
    read_problems(path)
    assert caplog.text.count("not read") == 1 and "--question-template '{setting} {question}'" in caplog.text
    caplog.clear()
    (problem,) = as_json("rlc", "problems", path, "--question-template", "{setting}\\n{{Q}} {question}")
    assert problem["question"] == f"{LONG}\n{{Q}} How many {{stay}}?" and not caplog.text
    for template, cause in (("{setting.__class__}", "no field setting.__class__"), ("plain", "names no field")):
        with pytest.raises(InvalidInput, match=cause):
            read_problems(path, Layout(question_template=template))
    read_problems(saved([{"question": "number0 hens?", "answer": 7}]))
    assert "no field 'numbers'" in caplog.text


@pytest.mark.parametrize(
    ("options", "gold"),
    [
        (["A)red", "B)blue"], "B"),
        (["(a) red", "(b) blue"], "b"),
        (["1. red", "2. blue"], "2"),
        (["A)A)red", "B)B)blue"], "B) blue"),
        ("a ) red , b ) blue", "b"),
        ({"A": "red", "B": "blue"}, "B"),
        ({"text": ["red", "blue"], "label": ["1", "2"]}, "2"),
        ([{"label": "x", "text": "red"}, {"label": "y", "text": "blue"}], "y"),
    ],
)
def test_options_are_labelled_once_and_the_gold_follows(saved, options, gold):
    rows = [
        {"question": "Sky?", "options": options, "answer": gold},
        {"question": "Sky?", "options": ["red", "blue"], "answer": "B"},
    ]
    first, second = read_problems(saved(rows), Layout(choices_field="options"))
    assert first == second and first.answer == "B" and "(A) red\n(B) blue" in first.question


def test_options_that_are_in_the_question_or_look_like_labels_stay_as_they_are(saved):
    rows = [{"question": "Sky? A. red B. blue", "options": ["red", "blue"], "answer": "B"}]
    rows += [{"question": "Who?", "options": ["A. Smith", "J. Doe"], "answer": "A"}]
    listed, names = read_problems(saved(rows), Layout(choices_field="options"))
    assert listed.question.count("blue") == 1 and "(A) A. Smith" in names.question


def test_bad_choice_rows_are_named_and_left_out_when_asked(saved, caplog):
    rows = [
        {"question": "?", "c": c, "answer": gold} for c, gold in ((["x", "y"], "AB"), (["x"], "A"), (["x", "y"], "B"))
    ]
    with pytest.raises(InvalidInput, match="line 1"):
        read_problems(saved(rows), Layout(choices_field="c"))
    (problem,) = read_problems(saved(rows), Layout(choices_field="c", skip_bad_rows=True))
    assert problem.answer == "B" and caplog.text.count("left out") == 2


def test_a_gold_that_ends_its_own_working_is_parted_from_it():
    assert split_gold("3 * 5 = <<3*5=15>>15\n#### 15\nThe answer is: 15") == ("15", "3 * 5 = 15")
    assert split_gold("It floats. So the answer is yes.") == ("yes", "It floats.")
    assert split_gold("He asked. The answer is blowing") == ("He asked. The answer is blowing", "")
