import dataclasses
import hashlib
import json
import os
import re
import subprocess
import time
from contextlib import closing

import click
import numpy as np
import pytest
import torch

from rlc_bank.access import Grant, Tokens
from rlc_bank.server import Config, serving_in_thread
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_builder import router
from rlc_cli import shell
from rlc_client import AccessDenied, InvalidInput
from rlc_evaluator.generated import generate_problems
from rlc_evaluator.problems import worked_text
from rlc_proto.skills import Terms, terms_name
from tests.support.api import completion, scripted_api
from tests.support.commands import BIN, as_json, eventually, invoke, refusal, run, write_rows
from tests.support.models import QUESTIONS, tiny_bank

PROBLEMS = generate_problems(24)


@pytest.fixture
def train(tmp_path):
    return write_rows(tmp_path / "train.jsonl", map(dataclasses.asdict, PROBLEMS))


@pytest.fixture
def common(tiny_folder, target):
    return ["--model", tiny_folder, "--server", target, "--max-new-tokens", 12]


@pytest.fixture
def rlc(common):
    return lambda command, *arguments: as_json("rlc", command, *common, *arguments)


def problems_in(service, address):
    return {item.problem for item in service.open(address).evidence()}


@pytest.mark.parametrize("recipe", ["best", "stepwise"])
def test_a_bank_is_built_extended_refined_and_tuned_and_keeps_its_format(rlc, service, train, name, tmp_path, recipe):
    options = ["--name", name, "--layer", -4, "--epochs", 1, "--tag", "new"] + ["--recipe", recipe] * (recipe != "best")
    built = rlc("build", "--problems", train, "--limit", 16, *options)
    assert (built["address"], built["origin"]["recipe"], built["tags"]) == (f"tiny/2/{name}:1", recipe, ["new"])
    extended = rlc("build", "--problems", train, "--extend", name, "--epochs", 1)
    assert (extended["parent"], extended["version"]) == (built["address"], 2)
    assert problems_in(service, name) == {problem.question for problem in PROBLEMS}
    with pytest.raises(InvalidInput, match="already"):
        rlc("build", "--problems", train, "--extend", name)

    refined = rlc("refine", "--bank", name, "--epochs", 2)
    assert refined["content_hash"] != extended["content_hash"]
    retuned = rlc("tune", "--bank", name, "--keep-values")
    assert (retuned["content_hash"], retuned["parent"]) == (refined["content_hash"], refined["address"])
    assert rlc("tune", "--bank", name, "--layers", "0,1", "--epochs", 1)["layer"] in (0, 1)
    assert {bool(each.skills) for each in service.versions() if each.name == name} == {recipe == "best"}
    with pytest.raises(router.TooFewLabels):
        rlc("router", "--bank", built["address"], "--problems", train)
    assert not [path for path in (tmp_path / "cache" / "builds").iterdir() if path.is_dir()]


def test_labels_are_built_graded_and_extended_with_math_from_rows_alone(common, rlc, service, train, name, tmp_path):
    table = tmp_path / "tickets.csv"
    table.write_text(
        "text,category\n" + "".join(f"{word} {n},is_{word}\n" for n in range(6) for word in ("up", "down"))
    )
    fields = ["--problems", table, "--question-field", "text", "--answer-field", "category"]
    done = invoke("rlc", "build", *common, *fields, "--name", name, "--epochs", 1)
    assert "Task: label, told from the golds" in done.stderr
    manifest = service.manifest(name)
    assert (manifest.task, manifest.layer) == ("label", 0) and manifest.system_prompt.endswith("is_down, is_up.")
    assert {item.corrected_step for item in service.open(name).evidence()} == {"is_up", "is_down"}
    assert "label (shift 0.000)" in invoke("rlc-bank", "show", name, *common[2:4]).stdout

    (tmp_path / "label_checks.py").write_text("def lenient(output, gold):\n    return gold == 'is_up'\n")
    options = ["--bank", name, "--limit", 4]
    result = rlc("eval", *fields, *options, "--arms", "bank,shared-only,retrieved-examples,few-shot,shuffled-values")
    assert result["task"] == "label" and result["arms"]["shared-only"]["bank_rate"] == 1
    graded = rlc("eval", *fields, *options, "--grader", f"{tmp_path / 'label_checks.py'}:lenient", "--task", "text")
    assert (graded["task"], [arm["correct"] for arm in graded["arms"].values()]) == ("text", [2, 2])

    extended = rlc("build", "--problems", train, "--extend", name, "--epochs", 1)
    assert (extended["task"], [skill["task"] for skill in extended["skills"]]) == ("label+math", ["math", "label"])


def test_tune_gives_a_stepwise_bank_skills_only_when_asked(rlc, train, name):
    rlc("build", "--problems", train, "--limit", 9, "--name", name, "--layer", 2, "--epochs", 1, "--recipe", "stepwise")
    assert rlc("tune", "--bank", name, "--layer", 2, "--epochs", 1, "--recipe", "skills")["skills"]
    assert rlc("tune", "--bank", name, "--epochs", 1, "--recipe", "best")["encoder"]["width"] == 384


def test_the_papers_recipe_keeps_the_papers_settings_and_extends_by_appending(rlc, train, name):
    built = rlc("build", "--problems", train, "--limit", 6, "--name", name, "--recipe", "paper")
    assert (built["layer"], built["centred"]) == (2, False)
    assert list(built["settings"].values()) == [3, 0.95, 0.1, 0.5, 0.25]
    origin = rlc("build", "--problems", train, "--extend", name)["origin"]
    assert (origin["recipe"], origin["uncertainty_threshold"]) == ("paper", built["origin"]["uncertainty_threshold"])


@pytest.mark.parametrize("recipe", ["best", "stepwise"])
def test_two_ranks_share_the_teachers_calls_and_publish_the_bank_that_one_would(
    rlc, common, service, train, name, recipe
):
    solutions = {problem.question: worked_text(problem) for problem in PROBLEMS}

    def teacher(body):
        return completion(
            next(text for question, text in solutions.items() if question in body["messages"][0]["content"])
        )

    options = ["--problems", train, "--layers", "1,2", "--epochs", 1, "--recipe", recipe]
    with scripted_api(teacher) as (url, received):
        launch = [
            "--nproc-per-node",
            2,
            "--rdzv-backend",
            "c10d",
            "--rdzv-endpoint",
            "127.0.0.1:0",
            "--local-addr",
            "127.0.0.1",
        ]
        asking = ["--teacher", "m", "--teacher-url", url, "--name", name, "--json"]
        done = run("torchrun", *launch, "--no-python", BIN / "rlc", "build", *common, *options, *asking)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["teacher"]["calls"] == len(received) == len(PROBLEMS)
    assert [each.version for each in service.versions("tiny") if each.name == name] == [1]
    together, alone = (
        service.download(name),
        service.download(rlc("build", *options, "--name", f"{name}-alone")["address"]),
    )
    np.testing.assert_allclose(together.entries.keys, alone.entries.keys, atol=1e-3)
    fitted = [  # a skill that does not trust its values stores zeros for them
        Terms.from_bytes(bank.attachments[terms_name(0)], bank.manifest.width).up
        if bank.manifest.skills
        else bank.entries.result
        for bank in (together, alone)
    ]
    assert np.corrcoef(fitted[0].ravel(), fitted[1].ravel())[0, 1] > 0.98


def test_a_killed_build_resumes_without_asking_the_teacher_again(rlc, common, service, train, name):
    def teacher(_body):
        while len(received) > 5 and build.poll() is None:
            time.sleep(0.05)
        return completion("NEXT_STEP: add them")

    with scripted_api(teacher) as (url, received):
        options = ["--problems", train, "--name", name, "--recipe", "paper", "--uncertainty-threshold", 0]
        options += ["--teacher", "m", "--teacher-url", url, "--concurrency", 1]
        with subprocess.Popen([BIN / "rlc", "build", *map(str, common + options)], stderr=subprocess.DEVNULL) as build:
            try:
                eventually(lambda: len(received) > 5, 120)
            finally:
                build.kill()
        resumed = rlc("build", *options)
    assert (resumed["version"], resumed["teacher"]["reused"]) == (1, 5)
    assert [received.count(body) for body in received[:7]] == [1, 1, 1, 1, 1, 2, 2]


def test_every_arm_runs_on_one_budget_and_is_written_out(rlc, service, train, name, tmp_path):
    service.publish(tiny_bank(), name)
    options = ["--problems", train, "--limit", 3, "--bank", name, "--arms", "all"]
    result = rlc("eval", *options, "--out", tmp_path / "rows", "--report", tmp_path / "page")
    assert len(result["arms"]) == 10
    assert all(arm["total"] == 3 and arm["tokens"] <= 12 for arm in result["arms"].values())
    assert "no evidence" in result["verdict"] and result["verdict"] in (tmp_path / "page").read_text()
    assert len((tmp_path / "rows").read_text().splitlines()) == 30
    assert rlc("eval", *options) == result  # the seconds too: nothing ran again
    with pytest.raises(click.UsageError, match="no arm 'magic'"):
        rlc("eval", *options[:-1], "magic")


def test_promotion_records_every_result_and_moves_the_tag_only_for_a_significant_gain(
    rlc, service, train, name, tmp_path
):
    service.publish(tiny_bank(), name)
    rlc("eval", "--problems", train, "--bank", name, "--out", tmp_path / "rows")
    rows = [json.loads(line) for line in (tmp_path / "rows").read_text().splitlines()]
    pairs = zip(rows[: len(PROBLEMS)], rows[len(PROBLEMS) :], strict=True)
    # The gold is whatever the random model says with the bank, so that the bank rescues these.
    rescued = [
        {"question": b["question"], "answer": b["extracted"]}
        for a, b in pairs
        if b["extracted"] not in (None, a["extracted"])
    ]
    options = ["--problems", write_rows(tmp_path / "test", rescued), "--bank", name, "--promote", "prod"]
    for limit, tags in ((5, ()), (6, ("prod",))):
        assert rlc("eval", *options, "--limit", limit)["promoted"] == bool(tags)
        assert (service.manifest(name).tags, service.manifest(name).evaluation.correct) == (tags, limit)


def test_a_router_is_published_only_if_it_is_of_use_and_then_gets_its_arm(rlc, service, train, name, monkeypatch):
    service.publish(tiny_bank(), name)
    questions = [f"{number} {word * 30}" for number in range(15) for word in "AZ"]
    monkeypatch.setattr(router, "label", lambda *_: router.Labels(questions * 2, [True] * 50 + [False] * 10))
    with pytest.raises(click.ClickException, match="nothing was published"):
        rlc("router", "--bank", name, "--problems", train)
    monkeypatch.setattr(router, "label", lambda *_: router.Labels(questions, [True, False] * 15))
    routed = rlc("router", "--bank", name, "--problems", train)
    assert (routed["version"], routed["attachments"]) == (2, ["router/linear.safetensors"])
    assert list(rlc("eval", "--bank", name, "--problems", train, "--limit", 2)["arms"]) == ["native", "bank", "router"]


def test_explain_shows_each_step_with_its_evidence_and_no_control_characters(common, service, name):
    service.publish(tiny_bank(), name)
    shown = invoke("rlc", "solve", *common, "--max-new-tokens", 90, "--bank", name, "--explain", QUESTIONS[0]).stdout
    assert "Step 2: corrected from 3 entries" in shown and "problem: problem 0." in shown
    assert "\\x" in shown and not set(shown) & set(map(chr, [*range(9), *range(11, 32)]))


def test_grade_and_problems_read_users_files(tmp_path, train):
    rows = [
        {"output": "so **4**", "answer": 4},
        {"output": "", "answer": "4"},
        {"Response": "\\boxed{2/4}", "gold": "x\n#### 0.5"},
    ]
    assert as_json("rlc", "grade", write_rows(tmp_path / "rows", rows))["verdicts"] == [True, False, True]
    assert invoke("rlc", "problems", train).stdout == train.read_text()


def test_the_wrong_model_gets_one_line(common, service, name):
    service.publish(tiny_bank(width=48), name)
    assert "has width 48, this model 32" in refusal(run("rlc", "solve", *common, "--bank", name, "7?"))


def test_the_demo_runs_on_the_real_model_with_two_hosts():
    done = run("rlc", "demo", "--train", 14, "--test", 4, "--max-new-tokens", 48, timeout=600)
    assert done.returncode == 0, done.stderr
    assert all(text in done.stdout for text in ("host 1 (process", "host 2 (process", "| corrected (", "are generated"))
    assert "Fitting" in done.stderr
    stages = re.findall(r"(as built|rlc \w+) +version (\d): .*\((\w+)\) and .*\((\w+)\)", done.stdout)
    assert stages == [
        ("as built", "1", "wrong", "wrong"),
        ("rlc teach", "2", "right", "right"),
        ("rlc forget", "3", "wrong", "wrong"),
    ]


def test_a_token_that_may_not_publish_is_refused_before_the_teacher_is_paid(tiny_folder, train, tmp_path, monkeypatch):
    secret = "s" * 16
    tokens = Tokens({hashlib.sha256(secret.encode()).hexdigest(): Grant("narrow", namespaces=("tiny/4",))})
    monkeypatch.setenv("RLC_TOKEN", secret)
    monkeypatch.setenv("OPENAI_API_KEY", "key")
    with (
        closing(EmbeddedStore(tmp_path / "store")) as store,
        serving_in_thread(store, Config(tokens=tokens)) as endpoints,
        scripted_api(lambda _: completion("7")) as (url, received),
    ):
        flags = ["--model", tiny_folder, "--problems", train, "--teacher", "m", "--teacher-url", url]
        with pytest.raises(AccessDenied, match="may not use the namespace tiny/0"):
            invoke("rlc", "build", *flags, "--name", "math", "--server", endpoints.target)
    assert not received


def test_check_tells_how_a_model_runs(tiny_folder):
    found = as_json("rlc", "check", "--model", tiny_folder)
    assert (found["path"], found["exact"], found["gradient_fault"]) == ("packed rows", True, "") and found["cost"] > 0


def test_running_out_of_memory_names_what_to_lower(monkeypatch, capsys):
    group = click.Group(
        "rlc", commands=[click.Command("grow", callback=lambda: torch.empty(1 << 60, dtype=torch.uint8))]
    )
    monkeypatch.setattr("sys.argv", ["rlc", "grow"])
    monkeypatch.setattr("os.environ", dict(os.environ))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setenv("RANK", "1")  # so that it leaves the loggers alone
    with pytest.raises(SystemExit):
        shell.run(group)
    assert capsys.readouterr().err.startswith("error: out of memory; lower --batch-size")
