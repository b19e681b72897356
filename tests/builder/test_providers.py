"""The forms of reply and the faults that providers have, each from a scripted server."""

import itertools

import pytest

from rlc_builder.teachers import chat as chat_module
from rlc_builder.teachers.chat import Chat, TeacherError
from rlc_builder.teachers.spending import CostLimitReached, Spending
from rlc_cli.options.teacher import Tutor
from rlc_evaluator.journal import Journal, digest
from rlc_evaluator.problems import Problem
from rlc_proto.errors import InvalidInput
from tests.support.api import completion, failure, scripted_api

PROMPTS = [f"prompt {number}" for number in range(50)]


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(chat_module, "_PAUSES", (0, 0))


def changed(choice=None, **fields):
    status, body, headers = completion("7")
    return status, body | {"choices": [body["choices"][0] | (choice or {})]} | fields, headers


def texts(chat, prompts):
    return [each.text for each in chat.complete(prompts)]


def test_of_a_list_of_parts_only_the_text_is_taken_and_an_old_repr_is_asked_again():
    parts = [
        {"type": "thinking", "thinking": [{"type": "text", "text": "8?"}]},
        {"type": "text", "text": "It is "},
        "7",
    ]
    with scripted_api(lambda _: completion(parts)) as (url, _):
        journal = Journal()
        journal.put_json(
            digest("reply", f"{url}/", "m", "a", 1024), {"text": str(parts), "finish": "stop", "tokens": 9}
        )
        journal.put_json(digest("reply", f"{url}/", "m", "b", 1024), {"text": "kept", "finish": "stop", "tokens": 9})
        assert texts(Chat("m", url, journal=journal), ["a", "b"]) == ["It is 7", "kept"]


@pytest.mark.parametrize(
    "usage",
    [
        {"total_tokens": 4620},
        {"completion_tokens_details": {"reasoning_tokens": 4500}},
        {"total_tokens": 4620, "reasoning_tokens": 4500},
        {"completion_tokens": 4520, "total_tokens": 4620, "completion_tokens_details": {"reasoning_tokens": 4500}},
    ],
)
def test_reasoning_is_charged_once_wherever_it_is_counted_and_the_limit_holds(usage):
    spending = Spending(100, 100, max_cost=2)
    with scripted_api(lambda _: changed(usage={"prompt_tokens": 100, "completion_tokens": 20} | usage)) as (
        url,
        received,
    ):
        with pytest.raises(CostLimitReached):
            Chat("m", url, spending=spending).complete(PROMPTS)
        assert 1 < spending.cost == pytest.approx(0.462 * len(received)) and spending.cost <= 2


def test_a_budget_that_is_too_large_is_lowered_and_never_left_out():
    def small(body):
        if body.get("max_tokens", 0) > 300:
            return failure(400, "'max_tokens' or 'max_completion_tokens' is too large: it supports at most 300")
        return completion("It goes on", "length" if "long" in str(body) else "stop")

    with scripted_api(small) as (url, received):
        chat = Chat("m", url)
        whole, cut = chat.complete(["a", "long"])
    assert all("max_tokens" in body for body in received) and chat.spending.calls == 2
    assert (whole.text, cut.text) == ("It goes on", "") and "cut off at 256" in cut.refusal


@pytest.mark.parametrize(
    "fault",
    [
        (200, {"error": {"message": "Upstream melted", "code": 502}}, {}),
        changed({"finish_reason": "error", "error": {"message": "Upstream melted"}}),
    ],
)
def test_an_error_inside_a_reply_is_tried_again_shown_and_never_kept(fault, caplog):
    journal, faults = Journal(), {"once": 1, "always": 3}

    def script(body):
        prompt = body["messages"][0]["content"]
        faults[prompt] -= 1
        return fault if faults[prompt] >= 0 else completion("7")

    with scripted_api(script) as (url, _):
        assert texts(Chat("m", url, journal=journal), list(faults)) == ["7", ""]
        assert "1 of 2 prompts: Upstream melted" in caplog.text
        assert texts(Chat("m", url, journal=journal), list(faults)) == ["7", "7"]


@pytest.mark.parametrize(
    "filtered",
    [
        changed({"finish_reason": "content_filter", "message": None}),
        changed({"finish_reason": "content_filter"}),
        changed({"message": {"content": None, "refusal": "I won't"}}),
        changed(choices=[]),
    ],
)
def test_a_filtered_reply_is_left_out_and_not_bought_again(filtered):
    journal = Journal()
    with scripted_api(lambda body: filtered if "bad" in str(body) else completion("7")) as (url, received):
        assert [texts(Chat("m", url, journal=journal), ["bad", "good"]) for _ in range(2)] == [["", "7"]] * 2
    assert len(received) == 2


@pytest.mark.parametrize(
    ("good", "words"), [(5, "Nope, code 77"), (45, "Your credit balance is too low"), (5, "too long")]
)
def test_a_build_stops_when_failures_are_the_rule_and_goes_on_from_there(good, words):
    journal, calls = Journal(), itertools.count(1)
    with scripted_api(lambda _: completion("7") if not good < next(calls) < 1000 else failure(400, words)) as (url, _):
        with pytest.raises(TeacherError, match=words):
            Chat("m", url, journal=journal, concurrency=1).complete(PROMPTS)
        calls, again = itertools.count(1000), Chat("m", url, journal=journal)
        assert texts(again, PROMPTS) == ["7"] * 50 and again.spending.reused == good


def test_prompts_that_are_too_long_never_block_the_others():
    with scripted_api(lambda body: failure(400, "too long") if "prompt 1" in str(body) else completion("7")) as (
        url,
        _,
    ):
        assert texts(Chat("m", url), PROMPTS).count("7") == 39


def test_a_reply_that_is_cut_off_is_asked_for_again():
    with scripted_api(lambda body: completion(*(("1", "length") if body["max_tokens"] < 2000 else ("12",)))) as (
        url,
        _,
    ):
        assert texts(Chat("m", url), ["a"]) == ["12"]


def test_a_providers_own_fields_are_sent_and_part_the_cache():
    with scripted_api(lambda _: completion("7")) as (url, received):
        for options in ({}, {"enable_thinking": False, "temperature": 0.5}, {}):
            with Tutor("m", url, 99, 1, None, None, None, options).hired() as teacher:
                teacher.solve([Problem("?", "7")])
        with pytest.raises(InvalidInput, match="--teacher-max-tokens"):
            Chat("m", url, options={"max_tokens": 10**6})
    assert [(body.get("enable_thinking"), body["temperature"]) for body in received] == [(None, 0), (False, 0.5)]
