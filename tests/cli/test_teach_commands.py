"""The loop as a user runs it: a host records, someone adds answers, and they are taught, compared and forgotten."""

import json
import stat
import subprocess

import click
import openai
import pytest

from rlc_client import InvalidInput
from rlc_client.host.recording import Recorder
from rlc_client.method.steps import Answer
from tests.support.commands import BIN, as_json, invoke, write_rows
from tests.support.relatives import few_everyday_prompts

QUESTIONS = ["Ada has 14 pears and eats 6 of them.", "WHERE DO OWLS SLEEP?", "[(7)] -- {9} ::"]


@pytest.fixture
def common(tiny_folder, target):
    with few_everyday_prompts():
        yield ["--model", tiny_folder, "--server", target, "--max-new-tokens", "4"]


def test_recorded_rows_are_taught_to_a_running_host_compared_and_forgotten(common, target, name, tmp_path):
    first = as_json(
        "rlc",
        "teach",
        *common,
        "--bank",
        name,
        "--question",
        "hello",
        "--answer",
        "q",
        "--task",
        "text",
        "--tag",
        "prod",
    )
    log, bank = tmp_path / "log.jsonl", f"{name}:prod"
    command = [BIN / "rlc", "serve", *common, "--bank", bank, "--follow", "--record", log, "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as host:
        try:
            client = openai.OpenAI(base_url=host.stdout.readline().split()[-1], api_key="none")

            def ask(question):
                reply = client.chat.completions.create(model="tiny", messages=[{"role": "user", "content": question}])
                return reply.choices[0].message.content

            before = [ask(question) for question in (*QUESTIONS, "hello")]
            rows = [json.loads(line) for line in log.read_text().split("\n")[:-1]]
            assert [(row["model_answer"], row["version"]) for row in rows] == [(t, first["address"]) for t in before]
            assert [hit["entry"] for hit in rows[3]["hits"]] == [0] and stat.S_IMODE(log.stat().st_mode) == 0o600
            with pytest.raises(InvalidInput, match="line 1: its answer is empty"):
                invoke("rlc", "teach", *common, "--bank", bank, "--problems", log)

            rows[0]["answer"], rows[2]["answer"] = "r", "s"
            write_rows(log, rows)
            taught = as_json("rlc", "teach", *common, "--bank", bank, "--problems", log, "--tag", "prod")
            assert (taught["fixed"], taught["unfixed"]) == (QUESTIONS[::2], [])
            assert [ask(question) for question in QUESTIONS] == ["r", before[1], "s"]

            asked = write_rows(tmp_path / "asked.jsonl", [{"question": each} for each in QUESTIONS])
            undone = as_json("rlc", "forget", "--server", target, "--bank", bank, "--problems", asked, "--tag", "prod")
            assert (undone["content_hash"], undone["unknown"]) == (first["content_hash"], QUESTIONS[1:2])
            assert ask(QUESTIONS[0]) == before[0]
        finally:
            host.kill()

    test = write_rows(tmp_path / "test.jsonl", [*rows[::2], {"question": "hello", "answer": "q"}])
    for new, old, fixed, broken in ((2, 1, QUESTIONS[::2], []), (3, 2, [], QUESTIONS[::2])):
        options = "--problems", test, "--bank", f"{name}:{new}", "--against", f"{name}:{old}"
        change = as_json("rlc", "eval", *common, *options, "--report", tmp_path / "page.html")["against"]
        assert (change["fixed"], change["broken"], change["changed"]) == (fixed, broken, 2)
        assert (change["p_value"], change["significant"]) == (0.5, False)
    assert f"Broken: {QUESTIONS[0]}" in invoke("rlc", "eval", *common, *options).stdout


def test_the_command_says_when_it_fixed_nothing_and_refuses_half_a_problem(common, service, name):
    done = invoke("rlc", "teach", *common, "--bank", name, "--question", "Why?", "--answer", "far too many tokens")
    assert done.return_value == 1 and "Not fixed: Why?" in done.stderr
    assert name not in [each.name for each in service.versions()]
    for options in ([], ["--question", "Why?"], ["--question", "Why?", "--answer", "a", "--problems", "file"]):
        with pytest.raises(click.UsageError):
            invoke("rlc", "teach", *common, "--bank", name, *options)


def test_fixes_are_taught_from_rows_listed_edited_explained_and_forgotten(common, target, name, tmp_path, caplog):
    gold, pool, place = "How much is Gold?", "Is the pool open on Sunday?", ["--server", target]
    history = [{"role": "user", "content": "Tell me about Nordic."}, {"role": "assistant", "content": "Hot."}]
    rows = [
        {"question": gold, "answer": "q", "fix_id": "gold", "wordings": ["Top tier price?"], "id": "chatcmpl-1"},
        {"question": pool, "answer": "r", "must_miss": "Is the pool warm?\nIs the pool deep?"},
        {"question": "How much is it?", "answer": "s", "history": history},
        {"question": "", "answer": "t"},
        {"question": "Why?", "answer": "t", "wordings": [{"text": 1}, 2]},
    ]
    (file := write_rows(tmp_path / "rows.jsonl", rows)).write_text(file.read_text() + '{"question": "cut\n')
    taught = as_json("rlc", "teach", *common, "--bank", name, "--problems", file, "--task", "text", "--by", "ann")
    assert len(taught["fixed"]) == 3 and caplog.text.count("left out") == 3 and "unread" not in caplog.text
    listed = as_json("rlc", "fixes", "--bank", name, *place)
    assert listed == taught["fixes"] and (listed[1]["must_miss"][1], listed[2]["history"]) == (
        "Is the pool deep?",
        history,
    )
    again = as_json("rlc", "teach", *common, "--bank", name, "--problems", write_rows(tmp_path / "again.jsonl", listed))
    assert not again["published"] and len(again["already_right"]) == 3

    changed = invoke(
        "rlc", "teach", *common, "--bank", name, "--id", "gold", "--answer", "t", "--must-miss", "Is Gold good?"
    )
    assert "Replaced the fix that answered 'q'" in changed.stderr
    assert "Must miss:\n  Is Gold good?" in invoke("rlc", "fixes", "--bank", name, "top tier price?", *place).stdout
    assert gold not in invoke("rlc", "fixes", "--bank", name, "--search", "pool", *place).stdout
    assert "  - answer: q\n  + answer: t" in invoke("rlc-bank", "diff", f"{name}:1", f"{name}:2", *place).stdout
    explained = invoke("rlc", "solve", *common, "--bank", name, "--explain", pool.replace("Sunday", "Friday")).stdout
    assert 'by the contrast check: the question has "Friday" where the fix has "Sunday"' in explained
    assert as_json("rlc", "forget", "--bank", name, "gold", pool, *place)["entries"] == 1
    for options in (["--id", "gold"], ["--question", "Why?", "--answer", "a", "--conversation", "[1"]):
        with pytest.raises(click.UsageError):
            invoke("rlc", "teach", *common, "--bank", name, *options)


def test_a_record_goes_on_after_an_open_line_and_a_lost_folder_fails_no_request(tmp_path, caplog):
    (folder := tmp_path / "logs").mkdir()
    (log := folder / "log").write_text('{"question": "edited"}')
    recorder, row = Recorder(log), ([{"role": "user", "content": "Où ?"}], Answer("là", [], [], False), None)
    recorder.record(*row)
    assert [json.loads(line)["question"] for line in log.read_text().splitlines()] == ["edited", "Où ?"]
    folder.rename(tmp_path / "moved")
    recorder.record(*row)
    recorder.record(*row)
    assert caplog.text.count("not being recorded") == 1
    with pytest.raises(InvalidInput, match="can't record to"):
        Recorder(log)
