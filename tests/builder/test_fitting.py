from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from rlc_builder.lessons import Lesson, Reader, carve, lessons_in
from rlc_builder.recipes import fitted as best
from rlc_builder.recipes.abstention import calibrate
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.stepwise.fitting import Fit
from rlc_builder.recipes.stepwise.pruning import drop_harmful, merge_duplicates
from rlc_builder.recipes.stepwise.recipe import _as_bank
from rlc_builder.recipes.stepwise.validation import Validation, clearly_best
from rlc_builder.recipes.stepwise.values import nearest
from rlc_builder.recipes.tuning import tune_by_likelihood
from rlc_builder.scratch import Scratch
from rlc_client.engines.transformers.loading import weights_digest
from rlc_evaluator.generated import generate_problems
from rlc_evaluator.problems import Problem, worked_text
from rlc_proto.contents import Entries
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Evidence
from tests.support.banks import random_bank
from tests.support.models import WIDTH, corrected_logits, workshop

LESSONS = [Lesson(problem, worked_text(problem)) for problem in generate_problems(28)]


@pytest.fixture
def reader(tiny, grader):
    reader = Reader(workshop(tiny, grader))
    reader.read(reader.tokenize(LESSONS), [2], "")
    return reader


@pytest.fixture
def fitted(reader):
    """(bank, its validation)."""
    training, held = map(reader.tokenize, carve(LESSONS))
    likelihood = Likelihood(reader, 2)
    bank = _as_bank(reader, 2, training, Fit(reader, likelihood, training, 8).run(""), {})
    return bank, Validation(reader, likelihood, held)


def test_the_fitted_loss_is_that_of_a_host_writing_each_step(reader, tiny, monkeypatch):
    monkeypatch.setattr(Likelihood, "_fast_products", lambda _: nullcontext())
    readings, likelihood = reader.tokenize(LESSONS[3:6]), Likelihood(reader, 2)
    steps = [(reading.ids, start, end) for reading in readings for start, end in reading.steps]
    additions = 3 * torch.randn(len(steps), 2 * WIDTH, generator=torch.Generator().manual_seed(0))
    expected = []
    for (ids, start, end), addition in zip(steps, additions, strict=True):
        logits = corrected_logits(tiny[0], tiny[0].model.layers[2], ids[: end - 1], start, *addition.chunk(2))
        expected.append(float(cross_entropy(logits[start - 1 :], torch.tensor(ids[start:end]), reduction="sum")))
    for _from_the_cache in (False, True):
        assert likelihood.losses(readings, additions).tolist() == pytest.approx(expected, rel=1e-4)


def test_no_step_retrieves_an_entry_of_its_own_problem():
    keys, owners = torch.eye(4).repeat_interleave(3, dim=0), torch.arange(4).repeat_interleave(3)
    cosines, ids = nearest(keys, keys, 16, owners)
    assert torch.equal(cosines.isfinite(), owners[ids] != owners[:, None])


def test_fitting_lowers_held_out_loss_and_leaves_the_model_alone(tiny, request):
    before = weights_digest(tiny[0])
    bank, validation = request.getfixturevalue("fitted")
    silent = bank.manifest.settings.replace(alpha_process=0, alpha_result=0)
    assert validation.loss(bank) < 0.97 * validation.loss(bank, silent)
    assert weights_digest(tiny[0]) == before
    assert all(weights.grad is None for weights in tiny[0].parameters())


def test_a_stopped_fit_resumes_to_the_same_values(tiny, grader, tmp_path, monkeypatch):
    def fit(scratch):
        reader = Reader(workshop(tiny, grader, scratch=scratch))
        return Fit(reader, Likelihood(reader, 2), reader.tokenize(LESSONS[:16]), 3).run("")

    whole, step, steps = fit(Scratch()), Fit._step, []

    def stopping_once(*args, **options):
        steps.append(None)
        if len(steps) == 4:
            raise KeyboardInterrupt
        return step(*args, **options)

    monkeypatch.setattr(Fit, "_step", stopping_once)
    with pytest.raises(KeyboardInterrupt):
        fit(Scratch(tmp_path))
    torch.testing.assert_close(fit(Scratch(tmp_path)).additions, whole.additions, atol=0.02, rtol=0)
    assert len(steps) == 4 + 4


def test_harm_estimates_what_removing_an_entry_would_gain(reader, monkeypatch):
    monkeypatch.setattr(Likelihood, "_fast_products", lambda _: nullcontext())
    readings, likelihood = reader.tokenize(LESSONS[:12]), Likelihood(reader, 2)
    fit = Fit(reader, likelihood, readings, 1)
    with torch.no_grad():
        fit._values.own.normal_(std=0.05, generator=torch.Generator().manual_seed(0))
    fit._step(range(12), pace=0)

    @torch.no_grad()
    def loss(removed):
        weights = fit._weights * (fit._neighbours != removed)
        return float(
            likelihood.losses(
                readings, (weights[..., None] * fit._values(fit._neighbours)).sum(1) / weights.sum(1)[:, None]
            ).sum()
        )

    assert np.corrcoef(fit._harm[:14], [loss(-1) - loss(entry) for entry in range(14)])[0, 1] > 0.9


def test_entries_are_dropped_only_if_held_out_loss_falls(fitted):
    bank, validation = fitted
    poisoned = Entries(bank.entries.keys, bank.entries.process, bank.entries.result.copy(), bank.entries.evidence)
    poisoned.result[[1, 3, 5]] *= -30
    harm = torch.zeros(len(poisoned)).index_fill(0, torch.tensor([1, 3, 5]), 1)
    assert len(drop_harmful(bank.derive(poisoned), harm, validation).entries) == len(poisoned) - 3
    assert validation.loss(drop_harmful(bank, harm, validation)) <= validation.loss(bank)


def test_a_difference_that_rounding_could_make_decides_nothing():
    for losses, chosen in (((273.35, 273.32), 0), ((273.32, 273.35), 0), ((273.3, 272.0, 271.99), 1)):
        assert clearly_best(range(len(losses)), losses.__getitem__) == chosen


def test_near_duplicates_merge_but_every_problem_keeps_an_entry():
    keys = np.array([[1, 0], [0, 1], [1, 0.001], [-1, 0], [0.001, 1]], np.float32)
    values, evidence = np.arange(10).reshape(5, 2), [Evidence(problem=name) for name in "aabbc"]
    merged = merge_duplicates(random_bank(width=2).derive(Entries(keys, values, values, evidence))).entries
    assert merged.process.tolist() == [[2, 3], [2, 3], [6, 7], [8, 9]]
    assert [item.problem for item in merged.evidence] == list("aabc")


def test_tuning_finds_its_way_back_from_a_bad_strength(fitted):
    bank, validation = fitted
    weak = bank.derive(settings=bank.manifest.settings.replace(alpha_result=0.1))
    tuned = tune_by_likelihood(weak, validation)
    assert tuned.manifest.settings.alpha_result > 0.1
    assert validation.loss(tuned) < validation.loss(weak)


def test_the_threshold_lies_between_own_and_everyday_states_and_never_silences_the_bank():
    own = np.linspace(0.9, 1, 101)
    assert calibrate(own, np.full(9, 0.7)) == pytest.approx(0.801)
    assert calibrate(own, np.full(9, 0.91)) == pytest.approx(0.91)
    assert calibrate(own, np.full(9, 0.99)) == pytest.approx(0.925)


def test_copies_of_a_question_stay_on_one_side_of_the_split():
    training, held = carve(LESSONS * 2)
    assert len(held) == 8
    assert not {lesson.problem for lesson in training} & {lesson.problem for lesson in held}
    with pytest.raises(InvalidInput, match="at least 8"):
        carve([Lesson(Problem("same", "1"), "1")] * 20)


@pytest.mark.parametrize("stepwise", [False, True])
def test_a_banks_evidence_gives_back_all_its_lessons_and_its_layer_is_the_best_tried(tiny, grader, stepwise):
    bank = best.fit_bank(workshop(tiny, grader), LESSONS, best.Plan([1, -3], epochs=1, stepwise=stepwise), {})
    assert sorted((each.problem.question, each.text) for each in lessons_in(bank.entries.evidence)) == sorted(
        (each.problem.question, each.text) for each in LESSONS
    )
    losses = dict(part.split(": ") for part in bank.manifest.origin["layer_losses"].split(", "))
    assert (set(losses), str(bank.manifest.layer)) == (
        {"1", "3"},
        clearly_best(losses, lambda layer: float(losses[layer])),
    )
    assert (bool(bank.manifest.centre), bank.manifest.format) == (stepwise, 1 if stepwise else 2)
    assert bank.manifest.probe and "of 4 right" in bank.manifest.origin["validation"]
