"""`build`, `refit` and `evaluate`, called as a notebook would call them."""

import pytest

import rlc_builder
from rlc_builder import Problem, build, refit, teach
from rlc_client import InvalidInput, load_model
from rlc_evaluator import evaluate
from tests.support.commands import as_json, write_rows
from tests.support.relatives import few_everyday_prompts

ROWS = [{"question": f"{word} {n}", "answer": word[0]} for n in range(6) for word in ("up", "down")]
PROBLEMS = [Problem(**row) for row in ROWS]
QUICK = {"max_new_tokens": 4, "epochs": 1}


@pytest.fixture
def given(tiny_folder, service):
    with few_everyday_prompts():
        yield *load_model(tiny_folder), service


def test_the_functions_give_what_the_commands_give(given, service, target, tiny_folder, name, tmp_path):
    file, common = write_rows(tmp_path / "rows.jsonl", ROWS), ["--model", tiny_folder, "--server", target]
    common += ["--max-new-tokens", 4]
    built = build(*given, name, file, recipe="skills", tags=["prod"], **QUICK)
    theirs = as_json("rlc", "build", *common, "--problems", file, "--name", name, "--recipe", "skills", "--epochs", 1)
    assert (built.content_hash, built.system_prompt) == (theirs["content_hash"], theirs["system_prompt"])
    assert (built.address, built.tags, built.format) == (f"tiny/1/{name}:1", ("prod",), 2)

    result = evaluate(
        *given, f"{name}:prod", file, arms=["bank"], promote="new", max_new_tokens=4, out=tmp_path / "o.csv"
    )
    printed = as_json("rlc", "eval", *common, "--problems", file, "--bank", f"{name}:prod", "--promote", "new")
    assert {**result.as_dict(), "model": printed["model"]} | {"arms": 0} == printed | {"arms": 0}
    assert result.as_dict()["arms"]["bank"]["correct"] == printed["arms"]["bank"]["correct"]
    assert service.manifest(built.address).evaluation.total == 12 and "native" in str(result)
    assert len((tmp_path / "o.csv").read_text().splitlines()) > 24


def test_a_bank_is_extended_refitted_and_moved_with_its_fixes(given, service, name):
    build(*given, name, PROBLEMS[:10], recipe="skills", **QUICK)
    teach(*given, name, [Problem("WHERE DO OWLS SLEEP?", "r")], max_new_tokens=4)
    extended = build(*given, None, PROBLEMS, extend=name, **QUICK)
    refined, moved = refit(*given, name, **QUICK), refit(*given, name, layers=[2], **QUICK)
    assert (refined.parent, moved.parent, moved.layer) == (extended.address, refined.address, 2)
    assert [(each.entries, each.taught) for each in (extended, refined, moved)] == [(13, True)] * 3


def test_bad_calls_are_refused_before_any_work(given, service, name):
    for call, cause in (
        (lambda: build(*given, None, PROBLEMS), "give the bank a name"),
        (lambda: build(*given, name, []), "no problems"),
        (lambda: build(*given, name, ROWS), "list of Problem"),
        (lambda: build(*given, name, PROBLEMS, recipe="magic"), "no recipe 'magic'"),
        (lambda: build(*given, name, PROBLEMS, tags="prod"), "tags must be a list"),
        (lambda: refit(*given, name, keep_values=True, epochs=1), "fits nothing"),
        (lambda: evaluate(*given, None, PROBLEMS, arms="teacher"), "teacher_arm"),
        (lambda: evaluate(*given, name, PROBLEMS, settings={"treshold": 1}), "no setting 'treshold'"),
        (lambda: evaluate(*given, name, PROBLEMS, settings={"top_k": 1}, promote="prod"), "can't be overridden"),
    ):
        with pytest.raises(InvalidInput, match=cause):
            call()
    assert name not in [each.name for each in service.versions()]


def test_build_is_still_the_module_that_it_was():
    from rlc_builder.build import Recipe, task_of

    assert (rlc_builder.build.Recipe, rlc_builder.build.task_of) == (Recipe, task_of) and callable(rlc_builder.build)
