"""What a build keeps on disk, what it says it will need, and what it checks before a teacher is paid."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from transformers import Qwen2Config, T5Config

from rlc_builder import needs
from rlc_builder.build import Recipe, build
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.skills.metric import Moments, directions_in, learn_metric
from rlc_builder.scratch import Scratch, bytes_in
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_client import InvalidInput, ServiceUnavailable
from rlc_evaluator.problems import Problem
from rlc_proto.bankfile import write_bank_file
from tests.support.api import completion, scripted_api
from tests.support.banks import random_bank
from tests.support.commands import as_json, dead_port, invoke, write_rows
from tests.support.models import WIDTH, workshop
from tests.support.relatives import few_everyday_prompts

ROWS = [{"question": f"What is {n} + 1?", "answer": str(n + 1), "solution": f"{n} + 1 = {n + 1}"} for n in range(24)]


@pytest.mark.parametrize("recipe", ["skills", "stepwise"])
def test_states_beyond_the_limit_are_computed_again_and_one_checkpoint_is_kept(
    tiny, grader, tmp_path, recipe, monkeypatch
):
    monkeypatch.setattr("rlc_builder.recipes.products.fast_products", lambda _: torch.autocast("cpu", enabled=False))
    banks, problems = [], [Problem(**row) for row in ROWS]
    for folder, limit in ((tmp_path / "all", 1e9), (tmp_path / "some", 30_000)):
        with few_everyday_prompts(2):
            shop = workshop(tiny, grader, 2, scratch=Scratch(folder, limit))
            banks.append(build(shop, problems, ReferenceTeacher(), Recipe(recipe, [2], epochs=2)))
        assert not list(folder.glob("*-1")) and list(folder.glob("*-2"))
    assert bytes_in(tmp_path / "all") - bytes_in(tmp_path / "some") > len(ROWS) * 40 * WIDTH * 4 / 2
    np.testing.assert_allclose(banks[0].entries.keys, banks[1].entries.keys, atol=1e-3)
    first, second = (bank.entries.process for bank in banks)
    assert np.linalg.norm(first - second) < 0.05 * np.linalg.norm(first)


def test_a_metric_from_all_sums_less_a_folds_is_that_of_the_other_questions():
    seeded = torch.Generator().manual_seed(0)
    keys, everyday = (torch.randn(2, count, 16, generator=seeded) + 50 for count in (60, 20))
    features = (torch.rand(60, 5, generator=seeded) < 0.4).float()
    rest = Moments.of(keys, features).without(keys[:, :9], features[:9])
    ours, direct = (directions_in(keys[0], learn_metric(keys[:, 9:], features[9:], everyday, m)) for m in (rest, None))
    torch.testing.assert_close(ours @ ours.T, direct @ direct.T, atol=1e-4, rtol=0)


def test_a_dry_run_needs_no_weights_and_calls_no_teacher(tiny, tmp_path):
    sizes = {"hidden_size": 5120, "intermediate_size": 13824, "num_attention_heads": 40, "num_key_value_heads": 8}
    for part in (Qwen2Config(**sizes, num_hidden_layers=48, vocab_size=152064), tiny[1]):
        part.save_pretrained(tmp_path / "large")
    path = write_rows(
        tmp_path / "p.jsonl", [{"question": f"What is {n} + 1?", "answer": str(n)} for n in range(15_000)]
    )
    flags = ["build", "--model", tmp_path / "large", "--problems", path, "--dry-run", "--teacher", "big"]
    told = as_json("rlc", *flags, "--input-price", 1, "--output-price", 4)
    assert (
        told["weights"] == pytest.approx(4 * 14.77e9, rel=0.01) and told["entries"] == told["teacher_calls"] == 15_000
    )
    assert told["teacher_cost"] == pytest.approx(
        (told["teacher_input_tokens"] + 4 * told["teacher_output_tokens"]) / 1e6
    )
    assert (
        told["memory"] - told["working"] < 16e9 and told["least_disk"] < told["disk"] < 60e9 and told["seconds"] > 3600
    )
    cache = 2 * 48 * 8 * 128 * 4  # bytes a token. Answers are taken to have 500, and a row has a quarter to spare
    assert 625 < as_json("rlc", *flags, "--batch-size", 1000)["working"] / 1000 / cache < 750
    assert "--cache-mb" in invoke("rlc", *flags, "--recipe", "stepwise").stdout
    assert not (tmp_path / "data").exists()


def test_a_dry_run_gives_both_outcomes_of_a_trial_and_only_where_there_is_one(tiny, tmp_path):
    for name, depth in (("able", 24), ("weak", 2)):
        for part in (
            Qwen2Config(hidden_size=1024, intermediate_size=4096, num_hidden_layers=depth, vocab_size=512),
            tiny[1],
        ):
            part.save_pretrained(tmp_path / name)
    flags = "build", "--problems", write_rows(tmp_path / "p.jsonl", ROWS), "--dry-run", "--batch-size", 1, "--model"
    auto, given, own = (
        as_json("rlc", *flags, tmp_path / "able", "--targets", each) for each in ("auto", "teacher", "own")
    )
    assert auto["working"] == given["working"] < own["working"] == auto["with_own_answers"]["working"]
    assert given["operations"] < auto["operations"] and auto["seconds"] != auto["with_own_answers"]["seconds"]
    assert "own answers" in invoke("rlc", *flags, tmp_path / "able").stdout
    untried = given, own, as_json("rlc", *flags, tmp_path / "weak")
    assert all(told["with_own_answers"] is None for told in untried)


@pytest.mark.parametrize("flags", [["--dry-run"], ["--name", "math"]])
def test_a_model_that_is_no_causal_one_is_refused_as_such(tiny, tmp_path, flags):
    for part in (T5Config(), tiny[1]):
        part.save_pretrained(tmp_path / "t5")
    with pytest.raises(InvalidInput, match="its architecture, T5, is not that of a causal language model"):
        invoke("rlc", "build", "--model", tmp_path / "t5", "--problems", write_rows(tmp_path / "p.jsonl", ROWS), *flags)


@pytest.mark.parametrize("fault", ["disk", "memory", "device", "few", "name", "service"])
def test_what_can_fail_does_so_before_the_first_paid_call(tiny_folder, tmp_path, monkeypatch, fault):
    def exhausted(*_):
        raise torch.OutOfMemoryError("out of memory")

    path = write_rows(tmp_path / "p.jsonl", ROWS[: 5 if fault == "few" else None])
    with scripted_api(lambda _: completion("7")) as (url, received), dead_port() as dead:
        patch, flags, error, cause = {
            "disk": (
                (needs, "shutil", SimpleNamespace(disk_usage=lambda _: SimpleNamespace(free=9))),
                [],
                InvalidInput,
                "RLC_CACHE.*--force",
            ),
            "memory": ((needs, "free_bytes", lambda _: 9), [], InvalidInput, "main memory"),
            "device": ((Likelihood, "_packed_logits", exhausted), [], torch.OutOfMemoryError, "out of memory"),
            "few": ((), [], InvalidInput, "at least 8"),
            "name": ((), ["--name", "a/b"], InvalidInput, "name"),
            "service": ((), ["--server", dead], ServiceUnavailable, dead),
        }[fault]
        if patch:
            monkeypatch.setattr(*patch)
        with pytest.raises(error, match=cause):
            invoke(
                "rlc",
                "build",
                "--model",
                tiny_folder,
                "--problems",
                path,
                "--name",
                "a",
                "--teacher",
                "big",
                "--teacher-url",
                url,
                *flags,
            )
    assert not received


def test_a_commands_own_service_takes_the_cache_flag_and_names_it(tmp_path, caplog):
    bank = random_bank(entries=300, width=256)
    write_bank_file(path := tmp_path / "large.safetensors", bank.manifest, bank.parts())
    invoke("rlc-bank", "import", path, "fits")
    assert "--cache-mb" not in caplog.text
    invoke("rlc-bank", "import", path, "large", "--cache-mb", 1)
    assert "large:1 takes 2 MiB in memory and --cache-mb is 1" in caplog.text


def test_template_arguments_are_stored_and_kept_by_a_refit(tiny_folder, tmp_path):
    model = ["--model", tiny_folder, "--max-new-tokens", 2, "--epochs", 1]
    with few_everyday_prompts(2):
        first = as_json(
            "rlc",
            "build",
            *model,
            "--problems",
            write_rows(tmp_path / "p.jsonl", ROWS[:9]),
            "--name",
            "a",
            "--template-arg",
            "enable_thinking=False",
        )
        second = as_json("rlc", "refine", *model, "--bank", "a")
    assert json.loads(first["template_args"]) == json.loads(second["template_args"]) == {"enable_thinking": False}
