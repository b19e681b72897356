"""Replies in sentences, graded by a model behind the teacher's API."""

import json

import pytest

from rlc_builder.teachers.spending import CostLimitReached
from tests.support.api import completion, scripted_api
from tests.support.commands import as_json, write_rows

GOLD = "We close at six on Fridays."
SAID = {
    "Six o'clock.": "**RIGHT**",
    "At noon.": "They differ.\nVerdict: wrong",
    "Perhaps.": "Right or wrong, who knows",
}
ROWS = [
    *({"question": "When?", "output": output, "answer": GOLD} for output in (*SAID, GOLD, "")),
    {"question": "When?", "output": '{"hour": 5}', "answer": '{"hour": 6}'},
]


def verdict(body):
    prompt = body["messages"][0]["content"]
    case = json.loads(prompt[prompt.index("\n{") : prompt.rindex("}") + 1])
    assert (case["question"], case["reference"]) == ("When?", GOLD)
    return completion(SAID[case["candidate"]])


def test_the_judge_is_asked_once_and_only_about_sentences_that_differ(tmp_path, caplog):
    path = write_rows(tmp_path / "rows.jsonl", ROWS)
    assert any("give --judge" in warning for warning in as_json("rlc", "grade", path)["warnings"])
    with scripted_api(verdict) as (url, received):
        for _ in range(2):
            graded = as_json("rlc", "grade", path, "--judge", "big", "--teacher-url", url)
            assert graded["verdicts"] == [True, False, False, True, False, False]
    assert [body["model"] for body in received] == ["big"] * 3
    assert "no verdict on 1 of 3" in caplog.text


def test_the_judge_stops_at_the_cost_limit(tmp_path):
    path, prices = write_rows(tmp_path / "rows.jsonl", ROWS), ("--input-price", 10, "--output-price", 10)
    with scripted_api(verdict) as (url, received), pytest.raises(CostLimitReached):
        as_json("rlc", "grade", path, "--judge", "dear", "--teacher-url", url, *prices, "--max-cost", 0.001)
    assert not received
