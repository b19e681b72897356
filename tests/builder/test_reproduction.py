import dataclasses

import pytest

from rlc_builder.reproduction.config import TABLES, config_text, load_config, shipped
from rlc_builder.reproduction.corpus import read_corpus
from rlc_builder.reproduction.estimate import estimate
from rlc_builder.reproduction.published import published
from rlc_builder.reproduction.tables import Results, make_table
from rlc_client import InvalidInput
from rlc_client.method.steps import Answer, Step
from rlc_evaluator.generated import generate_problems
from rlc_evaluator.grading import Grade
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import Attempt, Usage
from tests.support.commands import write_rows

QWEN = ["qwen2.5-3b", "qwen2.5-7b", "qwen2.5-14b"]


def test_the_shipped_configs_cover_the_papers_tables_on_its_benchmarks():
    assert set(shipped()) == {*QWEN, "small", "smollm2-1.7b"} and load_config("smollm2-1.7b").router
    configs = list(map(load_config, QWEN))
    assert all(published(each.paper).has_just(list(each.benchmarks)) for each in configs)
    assert {table for each in configs for table in each.tables()} == set(load_config("small").tables()) == set(TABLES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_copy_saved_on_windows_is_the_same_config(tmp_path, encoding):
    (tmp_path / "mine.toml").write_text(config_text("small"), encoding, newline="\r\n")
    assert load_config(str(tmp_path / "mine.toml")) == load_config("small")


def test_keys_are_set_and_removed_from_the_command_line():
    config = load_config("qwen2.5-3b", ["teacher.max_cost=5", "large.url=http://127.0.0.1:1/v1", "router="])
    assert (config.teacher.max_cost, config.large.url, config.router) == (5, "http://127.0.0.1:1/v1", None)
    with pytest.raises(InvalidInput, match=r"needs a \[router\] section"):
        config.tables(["router"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.batchsize=3", "there is no key model.batchsize"),
        ("model.batch_size=0", "model.batch_size is 0: input should be greater than 0"),
        ("model.name=", "model.name is missing"),
        ("bank.name=a/b", "bank.name is 'a/b'"),
        ("large.max_cost=nan", "finite"),
        ("model.name.first=x", "write KEY=VALUE"),
        ("model", "write KEY=VALUE"),
        ("rooter=", "no such key"),
        ("benchmarks.Average=gsm8k", "names a column"),
    ],
)
def test_a_wrong_config_is_refused_with_its_key(change, message):
    with pytest.raises(InvalidInput, match=message):
        load_config("small", [change])


def test_tested_problems_are_kept_out_of_all_that_learns():
    everything = [f"{key}=generated[:140]" for key in ("bank.problems", "router.problems", "baselines.calibration")]
    corpus = read_corpus(load_config("small", everything))
    rest = set(generate_problems(140)) - {*corpus.tested, *corpus.development.problems}
    assert 0 < len(rest) < 140
    assert all(set(each.problems) == rest for each in (corpus.training, corpus.routing, corpus.calibration))
    with pytest.raises(InvalidInput, match=r"all of bank\.problems are among"):
        read_corpus(load_config("small", ["bank.problems=generated[56:60]"]))


def test_the_estimate_of_direct_feedback_gives_back_the_papers_token_counts():
    """The paper's table of API tokens is not among the estimate's inputs."""
    configs, sizes = list(map(load_config, QWEN)), [500, 1319, 198, 45, 30]
    ours = sum(estimate(each, ["feedback"])[-1].output_tokens for each in configs)
    theirs = sum(
        n * t for each in configs for n, t in zip(sizes, published(each.paper).arms["teacher"]["api"], strict=True)
    )
    assert ours == pytest.approx(theirs, rel=0.01)


def test_the_estimate_follows_ranges_samples_files_and_prices(tmp_path):
    own = write_rows(tmp_path / "own.jsonl", map(dataclasses.asdict, generate_problems(7)))
    sources = f"bank.problems=['gsm8k[:1000]', {{problems = 'math', sample = 100}}, '{own}']"
    (item,) = estimate(load_config("qwen2.5-3b", [sources, "teacher.input_price=0", "teacher.output_price=1e6"]), [])
    assert (item.problems, item.asked, item.cost) == (1107, 153 + 33 + 7, item.output_tokens)
    assert estimate(load_config("qwen2.5-3b", ["teacher.input_price="]), [], limit=10)[0].cost is None


def attempt(correct, tokens, probability=None, corrected=0, **costs):
    answer = Answer("", [0] * tokens, [Step("", [], ids=(0,))] * corrected, False, probability)
    return Attempt(Problem("?", "1"), answer, Grade(correct, ""), 2.0, **costs)


def test_tables_average_by_benchmark_and_put_the_papers_figures_under_ours():
    results = Results(names={"rlc": "a|b"})
    for arm, first, second in (
        ("native", [attempt(False, 10), attempt(False, 30)], [attempt(True, 40)]),
        ("rlc", [attempt(True, 4, 0.5, 3), attempt(False, 30, 0.4)], [attempt(True, 40, 0.1)]),
        ("teacher", [attempt(True, 8, teacher_tokens=50, usage=Usage(discarded_tokens=2))] * 2, [attempt(True, 40)]),
    ):
        results.add(arm, "gsm-8k", first)
        results.add(arm, "mine", second)
    main, router, feedback = (make_table(name, results, published("7B")) for name in ("main", "router", "feedback"))
    assert [line[:4] for line in main.cells()[3:]] == [
        ["a|b", "50.00 / 17", "100.00 / 40", "75.00 / 28"],
        ["  paper", "94.09 / 279", "", "55.42 / 780"],
    ]
    assert (main.rows[1].against.rescued, main.rows[1].against.difference) == (1, pytest.approx(1 / 3))
    assert "| a\\|b | 50.00 / 17 |" in main.markdown()
    assert router.cells()[3][1:3] == ["50.00 / 50 / 3.0", "100.00 / 0 / -"]
    assert feedback.cells()[1][1] == "100.00 / 10 / 50 / 60"
