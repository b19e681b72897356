import dataclasses
import json
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from rlc_builder import router
from rlc_builder.teachers.chat import TeacherError
from rlc_cli.commands.reproduce import reproduce
from rlc_cli.options.model import Host
from rlc_client import InvalidInput
from rlc_evaluator.benchmarks import CONTEST
from rlc_evaluator.generated import generate_problems
from tests.support.api import completion, failure, scripted_api
from tests.support.commands import as_json, write_rows
from tests.support.models import tiny_bank, tiny_model

BUDGET = 10
TESTED = generate_problems(14)[8:]


def reproduced(config, *arguments):
    done = CliRunner().invoke(reproduce, list(map(str, (config, *arguments))), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.fixture(scope="module")
def other_folder(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("models") / "other"
    for part in (tiny_model(seed=3, num_hidden_layers=8), tiny[1]):
        part.save_pretrained(folder)
    return folder


@pytest.fixture
def config(tmp_path, tiny_folder, other_folder, name):
    (tmp_path / "config.toml").write_text(f"""
        paper = "14B"
        model = {{ name = '{tiny_folder}', max_new_tokens = {BUDGET} }}
        bank = {{ name = "{name}", recipe = "skills", epochs = 1, problems = "generated[:8]" }}
        benchmarks = {{ GSM8K = "generated[8:14]" }}
        router = {{ problems = "generated[14:18]" }}
        baselines = {{ calibration = "generated[:8]", fix = {{ pds = 1, rebalance = 1, steer = 0.5 }} }}
        large = {{ name = '{other_folder}' }}
        layers = {{ layers = [-4, -2], problems = "generated[18:20]" }}
        transfer = {{ to = '{other_folder}', back = true }}
    """)
    return tmp_path / "config.toml"


@pytest.fixture
def every_other(monkeypatch):
    """The router learns to send the first, third and fifth test problem to the bank."""
    labels = router.Labels([problem.question for problem in TESTED] * 4, [True, False] * 12)
    monkeypatch.setattr(router, "label", lambda *_: labels)


def test_one_command_makes_every_table_and_a_second_run_makes_nothing_anew(
    config, service, target, tmp_path, monkeypatch, every_other
):
    options = "--server", target, "--out", tmp_path / "out"
    printed = reproduced(config, *options)
    result = json.loads((tmp_path / "out" / "results.json").read_text())
    arms = {title: [row["arm"] for row in table["rows"]] for title, table in result["tables"].items()}
    assert [len(rows) for rows in arms.values()] == [9, 3, 2, 3, 4, 3, 2]
    assert arms["layers"] == ["native", "block -4", "block -2"]
    assert result["banks"]["block -2"].startswith("tiny/4/")
    assert result["banks"]["transferred"].startswith("other/4/") and result["banks"]["back"].startswith("tiny/2/")
    assert "95.68 / 280" in printed and "95.68 / 280" in (tmp_path / "out" / "tables.md").read_text()

    assert "The paper's averages are Qwen2.5-14B's, over MATH500" in printed
    versions = service.versions()
    monkeypatch.setattr(router, "label", None)
    assert reproduced(config, *options) == printed  # the seconds too
    assert service.versions() == versions


def test_answers_are_those_of_eval_with_the_benchmarks_settings_and_behind_the_router(
    config, service, target, tiny_folder, name, tmp_path, every_other
):
    service.publish(tiny_bank(entries=12, scale=12.0, origin={"recipe": "paper"}, system_prompt=CONTEST), name)
    benchmark = f"aime24={write_rows(tmp_path / 'test.jsonl', map(dataclasses.asdict, TESTED))}"
    options = "--set", f"bank.address={name}:1", "--set", f"benchmarks.GSM8K={benchmark}", "--server", target
    banks = json.loads(reproduced(config, *options, "--tables", "mean-value", "--out", tmp_path, "--json"))["banks"]
    same = "--model", tiny_folder, "--max-new-tokens", BUDGET, "--server", target, "--bank", banks["rlc"], "--no-cache"
    as_json("rlc", "eval", *same, "--problems", benchmark, "--arms", "router,mean-value", "--out", tmp_path / "rows")

    def outputs(path, arm):
        rows = map(json.loads, path.read_text().splitlines())
        return [row["output"] for row in rows if row["arm"] == arm]

    ours, theirs = tmp_path / "answers.jsonl", tmp_path / "rows"
    assert outputs(ours, "rlc") == outputs(theirs, "router")
    assert outputs(ours, "mean-value")[::2] == outputs(theirs, "mean-value")[::2] != outputs(theirs, "native")[::2]
    assert outputs(ours, "mean-value")[1::2] == outputs(theirs, "native")[1::2] != outputs(theirs, "mean-value")[1::2]


def test_the_papers_recipe_with_apis_says_so_when_it_gets_neither_entries_nor_a_router(config, target):
    with scripted_api(lambda _: completion("NEXT_STEP: add")) as (url, received):
        changes = "bank.recipe=paper", "teacher.name=wise", f"teacher.url={url}", "large.name=big", f"large.url={url}"
        options = [part for change in (*changes, "baselines=", "transfer.back=false") for part in ("--set", change)]
        result = json.loads(reproduced(config, *options, "--limit", 3, "--server", target, "--json"))
    assert {body["model"] for body in received} == {"wise", "big"}
    assert all(text in str(result["cautions"]) for text in ("trial run", "No router could be trained", "bank is empty"))
    assert "nothing to move" in str(result["tables"]["transfer"]["notes"])


def test_a_wrong_key_or_model_is_told_before_any_model_loads(config, target, monkeypatch):
    monkeypatch.setattr(Host, "load", None)
    with scripted_api(lambda _: failure(401, "bad key")) as (url, _), pytest.raises(TeacherError, match="bad key"):
        reproduced(config, "--set", "teacher.name=wise", "--set", f"teacher.url={url}", "--server", target)
    with pytest.raises(InvalidInput, match="does not exist"):
        reproduced(config, "--set", "transfer.to=./nowhere", "--server", target)
    with pytest.raises(InvalidInput, match="-40"):
        reproduced(config, "--set", "layers.layers=[-40]", "--server", target)


def test_a_dry_run_needs_no_torch_key_or_data_set():
    code = "import sys; sys.modules.update(torch=None, datasets=None, openai=None)\n"
    code += "from rlc_cli.reproducing import reproduce; reproduce()"
    done = subprocess.run([sys.executable, "-c", code, "qwen2.5-7b", "--dry-run", "--json"], capture_output=True)
    assert json.loads(done.stdout)["stages"][0]["problems"] == 14_973


def test_eval_runs_the_baselines_that_it_has_flags_for(tiny_folder, other_folder, tmp_path):
    problems = write_rows(tmp_path / "problems.jsonl", map(dataclasses.asdict, generate_problems(10)))
    options = ["eval", "--model", tiny_folder, "--max-new-tokens", BUDGET, "--problems", problems, "--limit", 2]
    flags = "--large-model", other_folder, "--calibration", problems, "--fix", "pds=3", "--report", tmp_path / "page"
    arms = as_json("rlc", *options, *flags)["arms"]
    assert list(arms) == ["native", "pds", "rebalance", "steer", "glimprouter"]
    assert all(arm["tokens"] <= BUDGET for arm in arms.values()) and "p_value" in arms["steer"]
    assert arms["pds"]["settings"]["strength"] == 3 and "strength 3" in (tmp_path / "page").read_text()
    with scripted_api(lambda _: completion("a")) as (url, received):
        arms = as_json("rlc", *options, "--large-model", "big", "--large-url", url, "--arms", "glimprouter")["arms"]
    assert 2 * arms["glimprouter"]["large_calls"] == len(received) == arms["glimprouter"]["large_tokens"] / 10 > 0
    for wrong, message in ((["--arms", "pds"], "needs --calibration"), (["--fix", "pds=much"], "as in pds=2")):
        with pytest.raises(click.UsageError, match=message):
            as_json("rlc", *options, *wrong)
