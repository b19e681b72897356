"""Moving banks between tiny models, where the right answer is known."""

import copy
import logging

import numpy as np
import pytest
import torch
from tokenizers.pre_tokenizers import ByteLevel

from rlc_builder.lessons import Lesson
from rlc_builder.recipes.fitted import Plan, fit_bank
from rlc_builder.recipes.paper.recipe import build_paper
from rlc_builder.transfer import choosing, methods
from rlc_builder.transfer.recording import Recording, queries, record
from rlc_builder.transfer.replaying import replay_keys
from rlc_builder.transfer.ridge import Ridge
from rlc_client import InvalidInput, LocalBank, ModelMismatch
from rlc_evaluator.generated import generate_problems
from rlc_evaluator.grading import Grade
from rlc_evaluator.problems import Problem, worked_text
from rlc_proto.contents import Entries
from rlc_proto.manifest import Evidence, Manifest
from rlc_proto.statemap import carry_threshold
from tests.builder.test_paper import Coach
from tests.support.models import QUESTIONS, as_steps, layer_states, prompt_ids, tiny_model, workshop
from tests.support.relatives import few_everyday_prompts, named, other_tokenizer, rotated

PROBLEMS = generate_problems(70)
LESSONS = [Lesson(problem, worked_text(problem)) for problem in PROBLEMS]
BUILT_FROM, UNSEEN = LESSONS[:42], LESSONS[42:]


@pytest.fixture(scope="module", autouse=True)
def quick():
    with few_everyday_prompts():
        yield


@pytest.fixture(scope="module")
def home(tiny, grader):
    return workshop(tiny, grader)


@pytest.fixture(scope="module")
def turned(tiny, grader):
    return workshop((rotated(tiny[0]), tiny[1]), grader)


@pytest.fixture(scope="module")
def stranger(grader):
    """Another width, depth and tokenizer, and no chat template."""
    return workshop((named(tiny_model(seed=1, hidden_size=48, num_hidden_layers=4), "wide"), other_tokenizer()), grader)


@pytest.fixture(scope="module")
def bank(home):
    """Its threshold lets through about half of the steps, so that a wrong one would show."""
    fitted = fit_bank(home, BUILT_FROM, Plan([2], epochs=1, tune=False, confirm=False, stepwise=True), {})
    settings = fitted.manifest.settings.replace(top_k=3, alpha_process=4, alpha_result=2)
    best = [each.best_similarity for each in LocalBank(fitted).lookup(queries(record(home, UNSEEN, 2)), settings)]
    return fitted.derive(name="math", version=1, settings=settings.replace(threshold=np.quantile(best, 0.5001) + 1e-3))


@pytest.fixture(scope="module")
def states(home, bank):
    return Recording.from_bytes(methods.record_source(home, bank).to_bytes())


def retrieved(shop, bank, **settings):
    found = LocalBank(bank).retrieve(queries(record(shop, UNSEEN, bank.manifest.layer)), **settings)
    return [each and each.ids for each in found]


def answers(shop, bank):
    return shop.corrector(bank and LocalBank(bank)).solve([lesson.problem.question for lesson in UNSEEN], 12)


def test_in_a_rotated_copy_align_recovers_retrievals_and_answers(home, turned, bank, states):
    moved = methods.align(turned, bank, states)
    assert min(moved.alignment.key_fit, moved.alignment.value_fit, moved.alignment.same_neighbours) > 0.99
    assert moved.bank.manifest.settings.threshold == pytest.approx(bank.manifest.settings.threshold, abs=1e-4)
    assert 0.3 < np.mean([ids is None for ids in retrieved(home, bank)]) < 0.7
    for settings in ({}, {"threshold": -1}):
        assert retrieved(turned, moved.bank, **settings) == retrieved(home, bank, **settings)
    corrected = answers(home, bank)
    assert sum(a.text != b.text for a, b in zip(corrected, answers(home, None), strict=True)) >= 8
    assert list(map(as_steps, answers(turned, moved.bank))) == list(map(as_steps, corrected))
    (trial,) = choosing.try_out(turned, bank, [moved])
    assert trial.diagnosis.agreement > 0.99 and not trial.diagnosis.warnings
    with pytest.raises(ModelMismatch, match="other weights"):
        home.corrector(LocalBank(moved.bank))


def test_in_a_rotated_copy_direct_is_unfit_and_a_host_warns_once(turned, bank, caplog):
    moved = methods.direct(turned, bank)
    (trial,) = choosing.try_out(turned, bank, [moved])
    assert trial.diagnosis.unfit and abs(trial.diagnosis.agreement) < 0.3 and trial.diagnosis.hit_rate == 0
    assert "unfit" in trial.diagnosis.warnings[0] and "would never fire" in trial.diagnosis.warnings[1]
    for _ in range(2):
        turned.corrector(LocalBank(moved.bank))
    (warning,) = [each.getMessage() for each in caplog.records if each.levelno == logging.WARNING]
    assert f"shared from {bank.manifest.address}, whose probe agrees only" in warning


def test_in_a_rounded_copy_direct_is_fit_and_a_host_says_that_it_is_shared(tiny, grader, bank, caplog):
    shop = workshop((named(copy.deepcopy(tiny[0]).to(torch.bfloat16), "rounded"), tiny[1]), grader)
    moved = methods.direct(shop, bank)
    (trial,) = choosing.try_out(shop, bank, [moved])
    assert trial.diagnosis.agreement > 0.95 and not trial.diagnosis.warnings
    assert trial.diagnosis.size == pytest.approx(trial.diagnosis.source_size, rel=0.2)
    with caplog.at_level(logging.INFO, "rlc_client"):
        shop.corrector(LocalBank(moved.bank))
    assert caplog.messages[-1] == f"This bank is shared from {bank.manifest.address}"


def test_a_bank_that_always_fires_or_is_out_of_scale_draws_a_warning(home, bank):
    entries = Entries(bank.entries.keys, 9 * bank.entries.process, 9 * bank.entries.result)
    loud = bank.derive(entries, settings=bank.manifest.settings.replace(threshold=-1))
    (trial,) = choosing.try_out(home, bank, [methods.Moved("align", loud)])
    always, large = trial.diagnosis.warnings
    assert "always fire" in always and "times as large" in large and trial.diagnosis.agreement is None


def test_auto_takes_the_most_right_answers_and_then_the_cleaner_diagnosis(tiny, home, turned, bank, states):
    class LikeTheSource:
        def grade(self, output, gold):
            return Grade(output == gold, None)

    golds = home.corrector(LocalBank(bank)).solve([lesson.problem.question for lesson in UNSEEN], 12)
    problems = [Problem(each.problem.question, gold.text, each.text) for each, gold in zip(UNSEEN, golds, strict=True)]
    shop = workshop((turned.decoder.anatomy.model, tiny[1]), LikeTheSource(), 12)
    moves = [methods.direct(shop, bank), methods.align(shop, bank, states)]
    first, second = choosing.try_out(shop, bank, moves, problems)
    assert (first.moved.method, first.correct, first.paired.gains) == ("align", len(problems), True)
    assert second.paired.difference == 0
    tied = choosing.try_out(shop, bank, moves, [Problem(each.question, "no answer", "x") for each in problems[:4]])
    assert [(trial.moved.method, trial.correct) for trial in tied] == [("align", 0), ("direct", 0)]


def test_align_crosses_widths_depths_and_tokenizers_and_keeps_the_hit_rate(home, stranger, bank, states):
    with pytest.raises(InvalidInput, match="width 32 and wide has 48"):
        methods.direct(stranger, bank)
    moved = methods.align(stranger, bank, states)
    manifest = moved.bank.manifest
    assert (manifest.model, manifest.layer, manifest.width) == ("wide", 1, 48)
    assert moved.alignment.steps == sum(map(len, states.states[: states.own]))
    assert max(moved.alignment.key_fit, moved.alignment.same_neighbours) < 0.3  # two random models share nothing
    assert 0.15 < np.mean([ids is not None for ids in retrieved(stranger, moved.bank)]) < 0.85
    assert any(answer.interventions for answer in answers(stranger, moved.bank))


def test_a_bank_without_evidence_is_aligned_on_the_models_own_answers(home, turned, bank):
    bare = bank.derive(Entries(bank.entries.keys, bank.entries.process, bank.entries.result), version=1)
    for refused, cause in ((methods.record_source, "give --problems"), (methods.replay, "no evidence to replay")):
        with pytest.raises(InvalidInput, match=cause):
            refused(home, bare)
    recorded = methods.record_source(home, bare, [Problem(each.question, each.answer) for each in PROBLEMS[:30]])
    moves = [methods.direct(turned, bare), methods.align(turned, bare, recorded)]
    assert retrieved(turned, moves[1].bank, threshold=-1) == retrieved(home, bank, threshold=-1)
    first, second = choosing.try_out(turned, bare, moves)
    assert first.moved.method == "align" and first.correct is None and second.diagnosis.agreement < 0.5


def test_replay_refits_a_fitted_bank_in_the_target(stranger, bank):
    moved = methods.replay(stranger, bank).bank
    assert (moved.manifest.model, moved.manifest.layer, moved.manifest.parent) == ("wide", 1, bank.manifest.address)
    assert (moved.manifest.origin["transfer"], moved.manifest.origin["epochs"]) == ("replay", "1")
    assert {item.problem for item in moved.entries.evidence} == {lesson.problem.question for lesson in BUILT_FROM}
    (trial,) = choosing.try_out(stranger, bank, [methods.Moved("replay", moved)])
    assert trial.diagnosis.agreement > 0.99


@pytest.mark.parametrize("guidance", ["before", "after"])
def test_replay_gives_the_papers_vectors_again_at_any_layer(tiny, guidance):
    """The model can write only tokens that its text turns back into, so the evidence loses nothing."""
    model, tokenizer = copy.deepcopy(tiny[0]), tiny[1]
    allowed = [tokenizer.eos_token_id, *(tokenizer.encode(text)[0] for text in ("1", "2", "3", "4", "a\n\n", "b\n\n"))]
    mask = torch.full([len(tokenizer)], -torch.inf).index_fill(0, torch.tensor(allowed), 0)
    mask[tokenizer.eos_token_id] = -2  # or guidance at the end would end every answer at once
    model.lm_head.register_forward_hook(lambda _module, _inputs, logits: logits + mask.clamp_min(-1e4))

    class RightOnceRepaired:
        calls = 0

        def grade(self, output, gold):
            self.calls += 1
            return Grade(self.calls > len(QUESTIONS), None)

    problems = [Problem(question, "7") for question in QUESTIONS]

    def built(layer):
        shop = workshop((model, tokenizer), RightOnceRepaired(), 60, guidance=guidance)
        whole = build_paper(shop, problems, Coach(), layer, threshold=0)
        uncut = [row for row, item in enumerate(whole.entries.evidence) if len(item.prefix) < 30]
        return whole.derive(whole.entries.take(uncut), name="math", version=1)

    source, expected = built(2), built(4)
    assert len(source.entries) > 4 and any(item.prefix for item in source.entries.evidence)
    for layer, wanted in ((2, source), (4, expected)):
        moved = methods.replay(workshop((model, tokenizer), None), source, [layer]).bank
        for name in ("keys", "process", "result"):
            np.testing.assert_allclose(getattr(moved.entries, name), getattr(wanted.entries, name), atol=2e-3)
        assert moved.manifest.probe == wanted.manifest.probe
    for fitting in ({"epochs": 1}, {"targets": "teacher"}):
        with pytest.raises(InvalidInput, match="no --epochs or --targets"):
            methods.replay(workshop((model, tokenizer), None), source, **fitting)


def test_replay_reads_a_blank_line_as_it_stands_between_steps(tiny, bank):
    """GPT-2's splitting makes two tokens of it there, and one at the end of a text."""
    tokenizer = copy.deepcopy(tiny[1])
    tokenizer.backend_tokenizer.pre_tokenizer = ByteLevel(add_prefix_space=False)
    ids = prompt_ids(tokenizer, "7?", "Be brief.") + tokenizer.encode("12\n\n3")[:-1]
    assert len(tokenizer.encode("12\n\n")) == len(tokenizer.encode("12\n\n3")) - 2
    _, keys = replay_keys(workshop((tiny[0], tokenizer), None), [Evidence(problem="7?", prefix="12\n\n")], 2)
    np.testing.assert_allclose(keys[0], layer_states(tiny[0], ids, 2)[-4:].mean(dim=0), atol=1e-3)


def test_replay_leaves_out_what_does_not_fit_in_the_context(tiny, bank, caplog):
    evidence = [Evidence(problem=text, guidance="Add.", corrected_step="7") for text in ("2 + 5?", "long " * 99)]
    source = bank.derive(Entries(*np.ones((3, 2, 32)), evidence), origin={}, centre=b"")
    moved = methods.replay(workshop((tiny_model(max_position_embeddings=200), tiny[1]), None), source).bank
    expected = layer_states(tiny[0], prompt_ids(tiny[1], "2 + 5?", "Be brief."), 2)[-1:]
    np.testing.assert_allclose(moved.entries.keys, expected, atol=1e-3)
    assert "1 entries don't fit" in caplog.text


@pytest.mark.parametrize("pairs", [5, 40])
def test_ridge_solves_its_normal_equations_with_few_pairs_or_many(pairs):
    x, y = (np.random.default_rng(width).standard_normal((pairs, width), np.float32) for width in (12, 7))
    expected = np.linalg.solve(x.T @ x + 0.3 * np.square(x).sum() / 12 * np.eye(12), x.T @ y)
    np.testing.assert_allclose(Ridge(x, y).weights(0.3), expected, atol=1e-5)


def test_a_carried_threshold_lets_the_same_share_through():
    similarities = np.float32([[0.9, 0.5, 0.7], [0.2, 0.4, 0.3]])
    carried = [carry_threshold(threshold, similarities) for threshold in (0.8, 0.4, 0.95, -1, 2)]
    assert carried == pytest.approx([0.35, 0.1, 0.45, -1, 2])


@pytest.mark.parametrize(("layer", "depth", "other", "expected"), [(44, 48, 64, 60), (15, 30, 18, 9), (44, 48, 3, 2)])
def test_the_default_layer_keeps_a_late_blocks_distance_and_anothers_depth(layer, depth, other, expected):
    assert methods.matching_layer(Manifest(model="m", num_layers=depth, layer=layer, width=1), other) == expected
