import logging
import random
import string
import subprocess
import threading
import time
import types
import urllib.request

import pytest

from rlc_builder.teachers import Consultation, Guidance, chat
from rlc_builder.teachers.api import ApiTeacher, parse_guidance
from rlc_builder.teachers.chat import Chat, TeacherError
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.teachers.spending import CostLimitReached, Spending
from rlc_client.engines.demo import demo_folder
from rlc_evaluator.journal import Journal
from rlc_evaluator.problems import Problem
from rlc_proto.errors import InvalidInput
from tests.support.api import completion, failure, scripted_api
from tests.support.commands import BIN, dead_port, eventually

KEY = "sk-not-a-real-key-123"
PROBLEM = Problem("Two boxes of 3, and 4 more?", "10", "2 * 3 = 6\n6 + 4 = 10")


def echo(body):
    return completion(body["messages"][0]["content"].upper())


@pytest.mark.parametrize(
    ("prefix", "expected"),
    [
        ("", "Work out: 2 * 3 = 6"),
        ("Let me think.\n\n2 + 3 = 5\n\n", "Work out: 2 * 3 = 6"),
        ("3 + 3 = 6\n\n", "Work out: 6 + 4 = ?"),
        ("6 + 4 = 10\n\n", "State the last result as the answer."),
    ],
)
def test_the_reference_teacher_points_at_the_next_step_and_withholds_the_answer(prefix, expected):
    (guidance,) = ReferenceTeacher().advise([Consultation(PROBLEM, prefix, "1 + 1 = 2")])
    assert guidance.next_step == expected
    assert "10" not in str(guidance)


def test_a_teacher_that_cannot_work_says_so_at_once():
    with pytest.raises(InvalidInput, match="needs worked solutions"):
        ReferenceTeacher().check([Problem("q", "1")])
    with pytest.raises(InvalidInput, match="OPENAI_API_KEY"):
        Chat("m")
    with pytest.raises(InvalidInput, match="--input-price"):
        Spending(max_cost=1)


@pytest.mark.parametrize(
    "text",
    [
        "DIAGNOSIS: a\nNEXT_STEP: b\nAVOID: c",
        "Sure!\n**Diagnosis:** a\n\n**Next step**: b\n- **MUST_AVOID:** c",
        "### Diagnosis\na\n### NEXT\\_STEP\\_GUIDANCE\nb\n### Avoid\nc",
        "1. [DIAGNOSIS] a\n2. [NEXT_STEP_GUIDANCE] b\n3. [MUST_AVOID] c",
    ],
)
def test_labels_are_found_however_they_are_decorated(text):
    assert parse_guidance(text) == Guidance("a", "b", "c")


def test_the_teacher_sees_the_step_and_its_own_advice_but_not_the_gold():
    with scripted_api(lambda _: completion("<think>hm</think>Just add them.")) as (url, received):
        asked = Consultation(Problem("{q}", "GOLD", "SOLUTION"), "PREFIX", "CANDIDATE", (Guidance("", "EARLIER", ""),))
        assert ApiTeacher(Chat("m", url)).advise([asked]) == [Guidance("", "Just add them.", "", 20)]
    prompt = received[0]["messages"][0]["content"]
    assert [w in prompt for w in ("{q}", "PREFIX", "CANDIDATE", "EARLIER", "GOLD", "SOLUTION")] == [True] * 4 + [
        False
    ] * 2


def test_calls_run_at_once_and_no_reply_is_paid_for_twice(tmp_path):
    together = threading.Barrier(4, timeout=30)
    with scripted_api(lambda body: (together.wait(), echo(body))[1]) as (url, received):
        for spending in (Spending(2, 10), Spending(2, 10)):
            chat = Chat("m", url, journal=Journal(tmp_path / "j"), spending=spending, concurrency=4)
            assert [each.text for each in chat.complete(list("abcda"))] == list("ABCDA")
            assert spending.cost == pytest.approx(spending.calls * (100 * 2 + 20 * 10) / 1e6)
    assert (len(received), spending.calls, spending.reused) == (4, 0, 4)


def test_rate_limits_and_server_faults_are_retried_no_sooner_than_asked():
    replies, times = [completion("ok"), failure(503, "busy"), failure(429, "slow down", Retry_After=1)], []
    with scripted_api(lambda _: (times.append(time.monotonic()), replies.pop())[1]) as (url, _):
        assert Chat("m", url).complete(["a"])[0].text == "ok"
    assert times[1] - times[0] >= 1


def test_rejected_parameters_are_dropped_for_good():
    def picky(body):
        if "max_tokens" in body:
            return failure(400, "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead.")
        return failure(400, "Unsupported value: 'temperature'") if "temperature" in body else echo(body)

    with scripted_api(picky) as (url, received):
        assert [each.text for each in Chat("m", url, concurrency=1).complete(["a", "b"])] == ["A", "B"]
    assert [body.get("max_completion_tokens") for body in received] == [None, 1024, 1024, 1024]


def test_a_budget_used_up_by_reasoning_is_raised_and_then_given_up_on():
    def thinking(body):
        return echo(body) if body["max_tokens"] > 1024 and "easy" in str(body) else completion(None, "length")

    with scripted_api(thinking) as (url, received):
        teacher = ApiTeacher(Chat("m", url))
        easy, hard = teacher.solve([Problem("easy", "1"), Problem("hard", "1")])
    assert ("EASY" in easy, hard, len(received), teacher.tally()["unusable"]) == (True, None, 5, 1)


@pytest.mark.parametrize(
    ("text", "budgets"),
    [
        ("\n\n".join(f"Step {n}: {900 - n} quarters buy {n / 3} cokes." for n in range(40)), [1024, 4096]),
        (" ".join(random.Random(0).choices(string.ascii_letters, k=400)), [1024, 4096, 16384]),
    ],
    ids=["looping", "long"],
)
def test_a_reply_that_goes_in_circles_does_not_get_the_largest_budget(text, budgets, caplog):
    def cut_off(body):
        return completion(text, "length") if "hard" in str(body) else echo(body)

    with scripted_api(cut_off) as (url, received):
        assert [each.text for each in Chat("m", url).complete(["hard", "b"])] == ["", "B"]
    assert [body["max_tokens"] for body in received if "hard" in str(body)] == budgets
    assert ("repeated itself" in caplog.text) == (len(budgets) == 2)


@pytest.mark.parametrize(("local", "a_token", "calls"), [(True, 0, 1), (False, 1, 1), (False, 0, 2)])
def test_a_slow_reply_is_waited_for_on_this_machine_or_as_its_budget_allows(monkeypatch, local, a_token, calls):
    monkeypatch.setattr(chat, "_PATIENCE", 0.5)
    monkeypatch.setattr(chat, "_PATIENCE_A_TOKEN", a_token)
    monkeypatch.setattr(chat, "is_loopback", lambda _: local)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    asked_again = threading.Event()

    def slow_at_first(body):
        if len(received) > 1:
            asked_again.set()
        asked_again.wait(1.5 if calls == 1 else 60)
        return echo(body)

    with scripted_api(slow_at_first) as (url, received):
        assert Chat("m", url).complete(["a"])[0].text == "A"
    assert min(len(received), 2) == calls


def test_progress_counts_the_replies_that_overtake_a_slow_one(monkeypatch):
    counted, overtaken = [], threading.Event()

    def update():
        counted.append(1)
        if len(counted) >= 3:
            overtaken.set()

    monkeypatch.setattr(chat, "progress", lambda *_: types.SimpleNamespace(update=update, close=lambda: None))

    def slow_first(body):
        return completion(str(overtaken.wait(20))) if "slow" in str(body) else echo(body)

    with scripted_api(slow_first) as (url, _):
        assert Chat("m", url).complete(["slow", "a", "b", "c"])[0].text == "True"
    assert len(counted) == 4


def test_one_refused_prompt_is_skipped_but_all_refused_is_an_error():
    with scripted_api(lambda body: failure(400, "too long") if "long" in str(body) else echo(body)) as (url, _):
        assert [each.text for each in Chat("m", url).complete(["long", "b"])] == ["", "B"]
        with pytest.raises(TeacherError, match="too long"):
            Chat("m", url).complete(["long"])


def test_the_cost_limit_is_never_passed_and_what_was_bought_is_kept():
    journal, prompts = Journal(), [f"{n:040}" for n in range(30)]
    with scripted_api(echo) as (url, received):
        spending = Spending(1e6, 1e6, max_cost=1000)
        with pytest.raises(CostLimitReached):
            Chat("m", url, journal=journal, spending=spending, max_tokens=20).complete(prompts)
        assert spending.cost == 120 * len(received) == 960
        Chat("m", url, journal=journal, max_tokens=20).complete(prompts)
    assert len(received) == 30


def test_the_key_is_in_no_error_log_or_file(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    caplog.set_level(logging.DEBUG)
    replies = [failure(401, f"Incorrect API key provided: {KEY}"), completion(f"your key is {KEY}")]
    with (
        scripted_api(lambda _: replies.pop()) as (url, _),
        pytest.raises(TeacherError, match="Incorrect API key") as caught,
    ):
        Chat("m", url, journal=Journal(tmp_path / "j"), concurrency=1).complete(["a", "b"])
    stored = (tmp_path / "j").read_bytes().decode("latin-1")
    assert "your key is" in stored
    assert KEY not in str(caught.value) + caplog.text + stored


def test_a_real_openai_compatible_server_teaches():
    with dead_port() as address:
        pass

    def ready():
        assert server.poll() is None
        try:
            return urllib.request.urlopen(f"http://{address}/health", timeout=5).close() is None
        except OSError:
            return False

    model = str(demo_folder())
    command = [
        BIN / "transformers",
        "serve",
        model,
        "--host",
        "127.0.0.1",
        "--port",
        address.split(":")[1],
        "--device",
        "cpu",
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            eventually(ready, 180)
            chat = Chat(model, f"http://{address}/v1", max_tokens=4)
            (reply,) = chat.complete(["What is the capital of France?"])
        finally:
            server.kill()
    tally = chat.spending.tally()
    assert "Paris" in reply.text and tally["calls"] > 1  # the first was cut off
    assert tally["input_tokens"] > 20 and 4 < tally["output_tokens"] == reply.tokens <= 4 + 16 + 64
