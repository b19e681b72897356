"""--schema and --tool-choice."""

import json

import click
import pytest

from tests.support.commands import as_json, invoke, write_rows
from tests.support.models import QUESTIONS, tiny_bank

SCHEMA = {"type": "object", "properties": {"n": {"const": 7}}, "required": ["n"]}


@pytest.fixture
def flags(tiny_folder, service, target, name):
    service.publish(tiny_bank(), name)
    return ["--model", tiny_folder, "--server", target, "--bank", name]


@pytest.fixture
def schema(tmp_path):
    (tmp_path / "schema.json").write_text(json.dumps({"name": "s", "schema": SCHEMA}), encoding="utf-8-sig")
    return ["--schema", tmp_path / "schema.json"]


def right(*arguments):
    return [arm["correct"] for arm in as_json("rlc", "eval", "--max-new-tokens", 160, *arguments)["arms"].values()]


def test_every_arm_keeps_to_the_schema_and_free_answers_are_not_reused_for_it(flags, schema, tmp_path):
    flags += ["--problems", write_rows(tmp_path / "p.jsonl", [{"question": QUESTIONS[0], "answer": '{"n": 7}'}])]
    assert (right(*flags), right(*flags, *schema)) == ([0, 0], [1, 1])
    for more in (["--promote", "prod"], ["--arms", "teacher"]):
        with pytest.raises(click.UsageError, match="--schema"):
            right(*flags, *schema, *more)


def test_a_forced_call_is_graded(flags, tmp_path):
    called = {"role": "assistant", "tool_calls": [{"function": {"name": "f", "arguments": '{"n": 7}'}}]}
    row = {"messages": [{"role": "user", "content": "7?"}, called], "tools": [{"name": "f", "parameters": SCHEMA}]}
    assert right(*flags, "--problems", write_rows(tmp_path / "p.jsonl", [row]), "--tool-choice", "f") == [1, 1]


def test_solve_takes_a_schema_and_names_a_file_that_is_none(flags, schema):
    assert json.loads(as_json("rlc", "solve", *flags, *schema, "7?")["text"]) == {"n": 7}
    for text in ("[]", "{"):
        schema[1].write_text(text)
        with pytest.raises(click.BadParameter, match=r"schema\.json"):
            invoke("rlc", "solve", *flags, *schema, "7?")
