"""Chat logs and fine-tuning files: every reply is an example with its whole conversation, unless it is marked wrong."""

import csv
import dataclasses
import json

import pyarrow
import pytest
from pyarrow import parquet

from rlc_client import Conversation
from rlc_client.method.tool_calls import Call, write_reply
from rlc_evaluator.problems import Problem, read_problems
from rlc_evaluator.rows import Layout
from rlc_evaluator.sources import load_problems
from rlc_evaluator.tasks import Task
from rlc_proto.errors import InvalidInput
from tests.support.commands import as_json, run, write_rows

SCHEMA = {"type": "object", "properties": {"shelf": {"type": "integer", "minimum": 1}}}
TOOL = {"name": "stock", "parameters": SCHEMA}
ARGUMENTS, RESULT = {"shelf": 4}, '{"jars": 9}'
CALL = {"name": "stock", "arguments": ARGUMENTS}
WRITTEN = {"name": "stock", "arguments": json.dumps(ARGUMENTS)}
WANTED = write_reply("Looking.", [Call("stock", ARGUMENTS)])


def says(role, content=None, **more):
    return {"role": role, "content": content, **more}


def chat(*texts):
    return [says(("user", "assistant")[at % 2], text) for at, text in enumerate(texts)]


SYSTEM, ASKS, CLOSES = says("system", "Keep shop."), says("user", "Shelf 4?"), says("assistant", "Nine jars.")
OPENAI = {
    "messages": [
        SYSTEM,
        ASKS,
        says("assistant", "Looking.", tool_calls=[{"id": "k", "type": "function", "function": WRITTEN}]),
        says("tool", RESULT, tool_call_id="k"),
        CLOSES,
    ],
    "tools": [{"type": "function", "function": TOOL}],
}
SHAREGPT = [("human", "Shelf 4?"), ("gpt", "Looking."), ("function_call", json.dumps(CALL)), ("observation", RESULT)]
LOGS = {
    "OpenAI": OPENAI,
    "OpenAI's functions": {
        "messages": [
            SYSTEM,
            ASKS,
            says("assistant", "Looking.", function_call=WRITTEN),
            says("function", RESULT),
            CLOSES,
        ],
        "functions": [TOOL],
    },
    "a batch request": {"custom_id": "r1", "method": "POST", "body": OPENAI | {"model": "m"}},
    "Responses": {
        "input": [
            says("developer", "Keep shop."),
            says("user", [{"type": "input_text", "text": "Shelf 4?"}]),
            says("assistant", "Looking."),
            {"type": "function_call", "call_id": "k", **WRITTEN},
            {"type": "function_call_output", "call_id": "k", "output": RESULT},
            CLOSES,
        ],
        "tools": [{"type": "function", **TOOL}],
    },
    "ShareGPT": {
        "system": "Keep shop.",
        "conversations": [{"from": who, "value": text} for who, text in (*SHAREGPT, ("gpt", "Nine jars."))],
        "tools": json.dumps([TOOL]),
    },
    "tags in text": {
        "messages": [
            SYSTEM,
            ASKS,
            says("assistant", WANTED),
            says("tool", f"<tool_response>\n{RESULT}\n</tool_response>"),
            CLOSES,
        ],
        "tools": [json.dumps(TOOL)],
    },
    "Anthropic": {
        "system": [{"type": "text", "text": "Keep shop."}],
        "messages": [
            ASKS,
            says(
                "assistant",
                [
                    {"type": "text", "text": "Looking."},
                    {"type": "tool_use", "id": "k", "name": "stock", "input": ARGUMENTS},
                ],
            ),
            says("user", [{"type": "tool_result", "tool_use_id": "k", "content": RESULT}]),
            CLOSES,
        ],
        "tools": [{"name": "stock", "input_schema": SCHEMA}],
    },
    "Gemini": {
        "systemInstruction": {"parts": [{"text": "Keep shop."}]},
        "contents": [
            {"role": "user", "parts": [{"text": "Shelf 4?"}]},
            {"role": "model", "parts": [{"text": "Looking."}, {"functionCall": {"name": "stock", "args": ARGUMENTS}}]},
            {"role": "user", "parts": [{"functionResponse": {"name": "stock", "response": {"jars": 9}}}]},
            {"role": "model", "parts": [{"text": "Nine jars."}]},
        ],
        "tools": [{"functionDeclarations": [TOOL]}],
    },
    "written out": {
        "system": "SYSTEM: Keep shop.",
        "chat": "USER: Shelf 4?\n\nASSISTANT: Looking. <functioncall> "
        f"""{{"name": "stock", "arguments": '{WRITTEN["arguments"]}'}} <|endoftext|>\n\n"""
        f"FUNCTION RESPONSE: {RESULT}\n\nASSISTANT: Nine jars. <|endoftext|>",
        "tools": [TOOL],
    },
    "a completion of several turns": {"prompt": [SYSTEM, ASKS], "completion": OPENAI["messages"][2:], "tools": [TOOL]},
}


@pytest.fixture
def read(tmp_path):
    def read(*rows, **layout):
        return read_problems(write_rows(tmp_path / "rows.jsonl", rows), Layout(**layout))

    return read


def gist(problems):
    """Without the ids of calls, which each format makes in its own way."""
    return [(each.transcript, each.question, each.answer) for each in problems]


def pairs(problems):
    return [(each.question, each.answer) for each in problems]


def test_the_call_and_the_reply_after_its_result_are_both_examples(read):
    asking, closing = read(OPENAI)
    assert asking == Problem.of(Conversation(OPENAI["messages"][:2], [TOOL]), WANTED)
    assert closing == Problem.of(Conversation(OPENAI["messages"][:4], [TOOL]), "Nine jars.")
    assert (asking.question, closing.question) == ("Shelf 4?", f"Result of the tool stock: {RESULT}")
    assert str(Task.of([asking, closing])) == "tool+text"


@pytest.mark.parametrize("form", LOGS)
@pytest.mark.parametrize("copies", [1, 2])
def test_every_form_of_a_log_gives_the_same_examples(read, caplog, form, copies):
    assert set(gist(read(*[LOGS[form]] * copies))) == set(gist(read(OPENAI)))
    assert "unread" not in caplog.text and "warning" not in caplog.text


@pytest.mark.parametrize("spell", [json.dumps, repr])
def test_a_log_in_a_table_is_read_from_json_or_as_python_prints_it(tmp_path, read, spell):
    with (tmp_path / "log.csv").open("w", newline="") as file:
        csv.writer(file).writerows([OPENAI, map(spell, OPENAI.values())])
    assert read_problems(tmp_path / "log.csv") == read(OPENAI)


def test_parquet_does_not_give_one_call_the_arguments_of_another(tmp_path):
    calls = [{"function": {"name": name, "arguments": {name: 1}}} for name in "ab"]
    rows = [{"messages": [ASKS, says("assistant", tool_calls=[call])]} for call in calls]
    parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "log.parquet")
    wanted = [write_reply("", [Call(name, {name: 1})]) for name in "ab"]
    assert [each.answer for each in read_problems(tmp_path / "log.parquet")] == wanted


@pytest.mark.parametrize("suffix", ["jsonl", "csv"])
def test_printed_problems_read_back_as_they_were(tmp_path, read, caplog, suffix):
    problems = read({"messages": chat("Open?", "Till six")}, OPENAI)
    run("rlc", "problems", tmp_path / "rows.jsonl", "--out", tmp_path / f"out.{suffix}")
    caplog.clear()
    assert read_problems(tmp_path / f"out.{suffix}") == problems == read(*map(dataclasses.asdict, problems))
    assert "unread" not in caplog.text and "not read" not in caplog.text


@pytest.mark.parametrize(
    "history",
    [
        [["Pears?", "Shelf 2"]],
        chat("Pears?", "Shelf 2"),
        [{"user": "Pears?", "assistant": "Shelf 2"}],
        '[["Pears?", "Shelf 2"]]',
    ],
)
def test_history_and_system_columns_are_the_conversation(read, history):
    first, bare = read(
        {"instruction": "And figs?", "output": "Shelf 3", "system": "Keep shop.", "history": history},
        {"instruction": "Open?", "output": "Till six", "system": "", "history": []},
    )
    assert first == Problem.of([SYSTEM, *chat("Pears?", "Shelf 2", "And figs?")], "Shelf 3")
    assert bare == Problem("Open?", "Till six")


def test_a_shared_system_turn_is_the_instruction_and_gives_way_to_the_users(tmp_path):
    found = load_problems(write_rows(tmp_path / "rows.jsonl", [{"messages": [SYSTEM, *chat("Open?", "Till six")]}]))
    assert (found.instruction, found.under(None).problems[0].conversation[0]) == ("Keep shop.", SYSTEM)
    assert found.under("Rhyme.").problems == [Problem("Open?", "Till six")]


def test_turns_that_every_row_repeats_are_one_example(read):
    rows = [{"messages": chat("red?", "rouge", *pair)} for pair in (("blue?", "bleu"), ("green?", "vert"))]
    assert [each.answer for each in read(*rows)] == ["rouge", "bleu", "vert"]


def test_a_file_may_have_a_row_for_each_message_or_a_bare_list_for_each_chat(tmp_path, read):
    (tmp_path / "log.csv").write_text(
        "session_id,role,content\n1,user,Open?\n2,user,Figs?\n2,bot,None\n1,bot,Till six\n"
    )
    wanted = [("Open?", "Till six"), ("Figs?", "None")]
    assert pairs(read_problems(tmp_path / "log.csv")) == wanted == pairs(read(*(chat(*pair) for pair in wanted)))


RIGHT, WRONG = chat("Open?", "Till six"), chat("Figs?", "Go away")


def marked(name, right, wrong):
    return [{"messages": RIGHT, name: right}, {"messages": WRONG, name: wrong}]


@pytest.mark.parametrize(
    "rows",
    [
        marked("label", True, False),
        marked("label", 1, 0),
        marked("Label", "TRUE", "FALSE"),
        marked("kto_tag", True, False),
        marked("weight", 2.5, 0.0),
        marked("feedback", "thumbs_up", "thumbs_down"),
        marked("rating", 1, -1),
        [
            {"prompt": "Open?", "completion": "Till six", "label": "good"},
            {"prompt": "Figs?", "completion": "No", "label": "bad"},
        ],
        [
            {"question": "Open?", "answer": "Till six", "correct": True},
            {"question": "Figs?", "answer": "No", "correct": False},
        ],
        [{"prompt": each[:1], "completion": each[1:], "label": each is RIGHT} for each in (RIGHT, WRONG)],
        [{"messages": [*RIGHT, WRONG[0], WRONG[1] | {"weight": 0}]}],
        [{"messages": [WRONG[0], WRONG[1] | {"loss": False}, *RIGHT]}],
        [{"messages": [*WRONG, *RIGHT], "label": True}],
    ],
)
def test_a_reply_that_is_marked_wrong_is_never_a_gold(read, rows):
    assert pairs(read(*rows)) == [("Open?", "Till six")]


def test_marked_rows_are_counted_and_an_unclear_mark_is_refused(read, caplog):
    rows = marked("label", True, False)
    read(*rows)
    assert "line 2: 'label' marks the reply as wrong in 1 of 2 rows" in caplog.text
    assert len(read(*rows, ignored_fields=("label",))) == 2
    with pytest.raises(InvalidInput, match="none is left"):
        read(rows[1])
    with pytest.raises(InvalidInput, match="line 3: its label 'meh' says neither right nor wrong"):
        read(*rows, {"messages": WRONG, "label": "meh"})


@pytest.mark.parametrize(
    ("rows", "layout", "golds"),
    [
        ([{"text": "Win!", "label": 1}, {"text": "Hi", "label": 0}], {}, ["1", "0"]),
        ([{"messages": RIGHT[:1], "label": False}], {}, ["False"]),
        ([{"messages": [*RIGHT, WRONG[0]], "intent": "stock"}], {}, ["stock"]),
        (marked("label", True, False), {"answer_field": "label"}, ["True", "False"]),
        (
            [{"question": f"{n}?", "answer": ("ham", "spam")[n % 2], "label": n % 2} for n in range(4)],
            {},
            ["ham", "spam"] * 2,
        ),
        ([{"question": "?", "answer": word, "label": n} for n, word in enumerate("abc")], {}, [*"abc"]),
    ],
)
def test_a_label_that_is_a_class_marks_nothing(read, rows, layout, golds):
    assert [each.answer for each in read(*rows, **layout)] == golds


GOOD, BAD = RIGHT[1], WRONG[1]


@pytest.mark.parametrize(
    "row",
    [
        {"prompt": "Open?", "chosen": "Till six", "rejected": "Go away"},
        {"prompt": "Open?", "chosen": RIGHT, "rejected": [RIGHT[0], BAD], "messages": RIGHT},
        {"chosen": RIGHT, "rejected": [RIGHT[0], BAD]},
        {"chosen": "\n\nHuman: Open?\n\nAssistant: Till six", "rejected": "\n\nHuman: Open?\n\nAssistant: Go away"},
        {"conversations": RIGHT[:1], "chosen": {"from": "gpt", "value": "Till six"}, "rejected": BAD},
        {"input": {"messages": RIGHT[:1]}, "preferred_output": [GOOD], "non_preferred_output": [BAD]},
        {"messages": RIGHT, "rejected_response": "Go away"},
        {"input": "Open?", "Expected Output": "Till six", "output": "Go away", "correct": False},
        {"user_input": "Open?", "response": "Go away", "reference": "Till six"},
        {"question": "Open?", "answer": "Go away", "ground_truth": "Till six"},
        {"messages": [RIGHT[0], BAD], "expected": GOOD, "label": False},
        {"messages": [RIGHT[0], BAD], "ideal": "Till six"},
        {"inputs": {"question": "Open?"}, "outputs": {"answer": "Till six"}},
        {"request": {"messages": RIGHT[:1]}, "response": {"choices": [{"message": GOOD}]}},
        {"input": "Open?", "output": json.dumps(GOOD)},
        {"conversation": [{"input": "Open?", "output": "Till six"}]},
        {"user": "Open?", "assistant": "Till six"},
    ],
)
@pytest.mark.parametrize("copies", [1, 2])
def test_the_chosen_or_expected_reply_is_the_gold_however_it_is_wrapped(read, row, copies):
    assert read(*[row] * copies) == [Problem("Open?", "Till six")] * copies


@pytest.mark.parametrize(
    "gold", [{"answers": json.dumps([CALL])}, {"answer": CALL}, {"tool_calls": [{"function": WRITTEN}]}]
)
def test_a_gold_that_is_a_call_of_an_offered_tool_is_that_call(read, gold):
    (problem,) = read({"query": "Shelf 4?", "tools": json.dumps([TOOL]), **gold})
    assert problem == Problem.of(Conversation([ASKS], [TOOL]), write_reply("", [Call("stock", ARGUMENTS)]))


def test_rows_are_found_in_a_nested_list_and_get_the_fields_of_the_items_around_them(read, caplog):
    examples = [{"text": "more jam", "intent": "order", "entities": [{"value": "jam"}]}]
    assert read({"nlu": {"examples": examples, "synonyms": [{"value": "jam"}]}}) == [Problem("more jam", "order")]
    assert "left unread: 'entities'" in caplog.text
    story = {
        "context": "Bo naps.",
        "qas": [{"question": "Who?", "answer": "Bo"}, {"question": "How?", "answer": "Well"}],
    }
    assert pairs(read({"data": [{"paragraphs": [story]}]})) == [
        ("Bo naps.\n\nWho?", "Bo"),
        ("Bo naps.\n\nHow?", "Well"),
    ]
    with pytest.raises(InvalidInput, match=r"rows under each of nlu\.train, nlu\.test"):
        read({"nlu": {"train": examples, "test": examples}})


def test_every_field_that_goes_unread_is_named_however_short_or_late(read, caplog):
    late = {"messages": [RIGHT[0] | {"lang": "fr"}, GOOD], "score": 2, "images": [], "tools": "saw"}
    read(*[{"id": 1, "messages": RIGHT}] * 300, late)
    assert "these fields are left unread: 'score', 'tools', 'messages.lang'\n" in caplog.text


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([says("user", [{"type": "image_url", "image_url": {}}]), GOOD], "has a part that is not text: 'image_url'"),
        ([ASKS, says("narrator", "Later."), GOOD], "without a known role"),
        ([ASKS, says("assistant", function_call=WRITTEN | {"arguments": '{"shelf": '})], "not a JSON object"),
        ([ASKS, says("assistant", tool_calls=[{"id": "k"}])], "tool call that is not an object with a name"),
        ([says("system", "\ud800"), *RIGHT], "can't be written as JSON"),
        ([ASKS, says("assistant", function_call=WRITTEN | {"name": ""})], "whose name is empty"),
        ([SYSTEM, GOOD], "no turn of the user's"),
        ([ASKS, says("assistant", "")], "is empty"),
        ([ASKS], "no field"),
        ('[{"role": "user", "con', "not valid JSON"),
        (None, "no list of chat messages"),
    ],
)
def test_a_bad_chat_is_refused_with_its_place_and_cause_or_left_out(read, messages, cause):
    rows = {"messages": RIGHT}, {"id": 2, "messages": messages}
    with pytest.raises(InvalidInput, match=f"line 2: .*{cause}"):
        read(*rows)
    assert read(*rows, skip_bad_rows=True) == [Problem("Open?", "Till six")]


def test_a_call_of_a_tool_that_is_not_offered_is_warned_of(read, caplog):
    read({"messages": OPENAI["messages"]})
    assert "a tool that was not offered" in caplog.text


def test_lists_of_labels_are_golds_under_their_name_or_their_task(tmp_path):
    for name, flags in (("labels", ()), ("answer", ("--task", "labels"))):
        path = write_rows(tmp_path / "rows.jsonl", [{"question": "It broke", name: ["bug", "urgent"]}])
        assert as_json("rlc", "problems", path, *flags)[0]["answer"] == '["bug", "urgent"]'


def test_a_gold_in_json_that_only_resembles_a_message_stays_json(read):
    for gold, layout in (({"sender": "agent", "text": "Hi"}, {}), (GOOD, {"json_golds": True})):
        assert read({"question": "Parse it.", "answer": gold}, **layout)[0].answer == json.dumps(gold)
