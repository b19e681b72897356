import csv
import json

import click
import pytest

from rlc_cli.options.source import Source
from rlc_cli.rlc import group
from rlc_client import InvalidInput
from rlc_evaluator.benchmarks import BENCHMARKS
from rlc_evaluator.generated import generate_problems
from tests.support.commands import as_json, invoke, write_rows

PROBLEMS = generate_problems(6)
FLAGS = ["--question-field", "Frage", "--answer-field", "Ergebnis", "--solution-field", "Weg"]


@pytest.fixture
def sheet(tmp_path):
    with (tmp_path / "Woche 3.csv").open("w", newline="", encoding="utf-16") as file:
        rows = [["Woche 3"], ["Frage", "Weg", "Ergebnis"], *([p.question, p.solution, p.answer] for p in PROBLEMS)]
        csv.writer(file, delimiter=";").writerows(rows)
    return tmp_path / "Woche 3.csv"


def test_problems_shows_how_a_file_was_understood_and_converts_it(sheet, tmp_path):
    done = invoke("rlc", "problems", sheet, *FLAGS)
    assert [json.loads(line) for line in done.stdout.splitlines()] == [vars(problem) for problem in PROBLEMS]
    assert "6 problems; CSV with semicolons, header on line 2, utf-16; question from 'Frage'" in done.stderr

    invoke("rlc", "problems", sheet, f"{sheet}[4:]", *FLAGS, "--out", tmp_path / "clean.csv")
    assert as_json("rlc", "problems", tmp_path / "clean.csv") == [vars(each) for each in PROBLEMS + PROBLEMS[4:]]
    with pytest.raises(click.UsageError, match="would replace"):
        invoke("rlc", "problems", sheet, *FLAGS, "--out", sheet)


def test_grade_reads_a_table_with_field_flags(tmp_path):
    (tmp_path / "o.csv").write_text("Text;Soll\nSo \\boxed{2.5};2,5\nSo \\boxed{25};2,5\n;1\n")
    graded = as_json("rlc", "grade", tmp_path / "o.csv", "--output-field", "text", "--answer-field", "soll")
    assert graded["verdicts"] == [True, False, False]
    with pytest.raises(InvalidInput, match="--output-field"):
        invoke("rlc", "grade", tmp_path / "o.csv")


def test_a_second_source_may_have_the_flags_fields_or_the_usual_ones(sheet, tmp_path):
    source = Source((str(sheet),), 1, "Frage", "Ergebnis", "Weg")
    usual = write_rows(tmp_path / "usual.jsonl", map(vars, PROBLEMS))
    assert source.beside(str(sheet)) == source.beside(str(usual)) == PROBLEMS
    assert source.beside(None) == []


def test_a_bank_of_the_papers_recipe_gets_each_benchmarks_instruction_and_strengths(
    sheet, tiny_folder, target, name, tmp_path
):
    def rlc(command, *arguments):
        common = ["--model", tiny_folder, "--server", target, "--max-new-tokens", 8, *FLAGS]
        return as_json("rlc", command, *common, *arguments)

    def used(*arguments):
        result = rlc("eval", "--bank", name, "--limit", 2, *arguments)
        return result["system_prompt"], result["settings"]["alpha_process"], result["settings"]["alpha_result"]

    math, contest = BENCHMARKS["gsm8k"].instruction, BENCHMARKS["aime25"].instruction
    rlc("build", "--problems", f"gsm8k:train={sheet}", "--recipe", "paper", "--name", name)
    assert used("--problems", sheet, "--out", tmp_path / "answers.csv") == (math, 0.2, 0.05)
    assert used("--problems", f"aime25={sheet}") == (contest, 0.7, 0.3)
    assert used("--problems", f"aime25={sheet}", "--alpha-result", 0) == (contest, 0.7, 0)
    assert used("--problems", f"aime25={sheet}", "--promote", "prod") == (math, 0.2, 0.05)
    assert as_json("rlc", "grade", tmp_path / "answers.csv")["total"] == 4


def test_every_command_that_reads_problems_takes_the_field_flags():
    flags = {name: {flag for each in command.params for flag in each.opts} for name, command in group.commands.items()}
    readers = {name for name in flags if "--problems" in flags[name]}
    assert readers >= {"build", "tune", "router", "eval"}
    assert all({"--question-field", "--answer-field", "--sheet"} <= flags[name] for name in readers)
