import dataclasses
from dataclasses import replace

import numpy as np
import pytest
import torch

from rlc_builder.teachers.chat import Chat, TeacherError
from rlc_client import Corrector, InvalidInput
from rlc_client.method.decoder import Decoder
from rlc_client.method.steps import Codec
from rlc_evaluator.baselines import pds, rebalance, steer
from rlc_evaluator.baselines.calibration import Calibration, Trace
from rlc_evaluator.baselines.glimprouter import glimprouter_arm
from rlc_evaluator.baselines.large import ApiLarge, LocalLarge, encode_unfinished
from rlc_evaluator.baselines.making import Baselines
from rlc_evaluator.baselines.watching import Seen
from rlc_evaluator.generated import generate_problems
from rlc_evaluator.journal import Journal
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import ArmRunner, corrector_arm
from tests.support.api import completion, failure, scripted_api
from tests.support.models import QUESTIONS, WIDTH, corrected_logits, layer_states, prompt_ids, tiny_model

PROBLEMS = [Problem(question, "7") for question in QUESTIONS]
TRAINING = generate_problems(6)
PROMPT, BUDGET = "Be brief.", 20


@pytest.fixture
def plain(tiny):
    return Corrector(*tiny, None, system_prompt=PROMPT, batch_size=3)


@pytest.fixture
def runner(grader):
    return ArmRunner(BUDGET, grader, Journal())


@pytest.fixture
def calibration(plain, runner):
    return Calibration(plain, runner, TRAINING)


@pytest.fixture(scope="module")
def other(tiny):
    return tiny_model(seed=5), tiny[1]


def naive_step(model, tokenizer, context, room, layer=0, push=0.0):
    """One step with a full pass for each token: (tokens, the logits that chose them)."""
    step, logits = [], []
    while len(step) < room and tokenizer.eos_token_id not in step:
        logits.append(corrected_logits(model, model.model.layers[layer], context + step, len(context), push, 0.0)[-1])
        step.append(int(logits[-1].argmax()))
        if "\n\n" in tokenizer.decode(step, skip_special_tokens=True).lstrip():
            break
    return step, torch.stack(logits)


def naive_answer(tokenizer, question, write):
    """`write(prompt, tokens so far)` gives the next step."""
    prompt, tokens = prompt_ids(tokenizer, question, PROMPT), []
    while len(tokens) < BUDGET and tokenizer.eos_token_id not in tokens:
        tokens += write(prompt, tokens)
    return tokens


def written(attempts):
    return [each.answer.token_ids for each in attempts]


def test_prototypes_are_the_centres_of_the_clusters_that_there_are():
    rng = np.random.default_rng(0)
    centres = 10 * np.eye(3, WIDTH)
    found = pds.cluster(centres.repeat(20, axis=0) + rng.normal(0, 0.1, (60, WIDTH)))
    np.testing.assert_allclose(found[found.argmax(axis=1).argsort()], centres, atol=0.1)
    assert pds.cluster(np.ones((5, WIDTH))).tolist() == [[1.0] * WIDTH]


def test_a_prototype_of_one_problem_is_what_asking_for_reasoning_changes(tiny, calibration):
    model, tokenizer = tiny
    question = TRAINING[0].question
    fitted = pds.fit(dataclasses.replace(calibration, problems=TRAINING[:1]))
    asked = prompt_ids(tokenizer, f"{question}\n\nThink it through step by step.", PROMPT)
    bare = tokenizer.encode(f"<s>user\n{question}</s><s>assistant\n")
    difference = layer_states(model, asked, 3)[-1] - layer_states(model, bare, 3)[-1]
    np.testing.assert_allclose(fitted.vectors, [difference], atol=1e-3)


def test_pds_adds_each_prompts_own_projection_to_its_last_token(tiny, calibration, plain, runner):
    fitted = pds.fit(calibration)

    def write(prompt, tokens):
        state, prototypes = layer_states(tiny[0], prompt, fitted.layer)[-1], torch.tensor(fitted.vectors)
        push = 0.0 if tokens else 8 * torch.stack([state @ p / (p @ p) * p for p in prototypes]).mean(dim=0)
        return naive_step(*tiny, prompt + tokens, BUDGET - len(tokens), fitted.layer, push)[0]

    attempts = runner.run(pds.pds_arm(fitted, plain, 8.0), PROBLEMS)
    assert written(attempts) == [naive_answer(tiny[1], question, write) for question in QUESTIONS]
    assert written(attempts) != written(runner.run(corrector_arm("native", plain), PROBLEMS))


def test_rebalance_holds_back_hesitation_and_stirs_up_overconfidence():
    weight = rebalance.Balance(layer=0, direction=[], confidence=(0.5, 0.8), variance=(0.01, 0.03)).weight
    assert weight(0.8, 0.02) == 0
    assert weight(0.5, 0) == pytest.approx(-0.5, abs=0.01)
    assert weight(0.3, 0.1) == pytest.approx(2 * weight(0.3, 0), rel=0.01)
    assert weight(1, 0) == pytest.approx(0.5, abs=0.01)
    assert weight(1, 0) > weight(1, 0.1) > 0
    assert np.all(np.diff([weight(confidence, 0.02) for confidence in np.linspace(0, 1, 50)]) > 0)


def test_rebalance_finds_the_block_and_the_direction_in_which_confidence_shows(calibration):
    rng, doubt, traces = np.random.default_rng(0), np.eye(WIDTH)[0], []
    for confidences in rng.uniform(0.2, 1, (40, 6)):
        steps = [Seen(0, log_probabilities=[np.log(each)]) for each in confidences]
        noise = rng.normal(0, 0.05, (2, 6, WIDTH))
        traces.append(Trace(steps, {1: noise[0], 4: noise[1] + np.outer(1 - confidences, doubt)}))
    vars(calibration)["traces"] = traces
    fitted = rebalance.fit(calibration)
    assert fitted.layer == 4
    assert fitted.direction @ doubt > 0.95 * np.linalg.norm(fitted.direction)
    vars(calibration)["traces"] = traces[:1]
    with pytest.raises(InvalidInput, match="needs 8 steps"):
        rebalance.fit(calibration)


def test_calibration_keeps_the_state_that_writes_each_steps_first_token(tiny, calibration):
    steps, states = calibration.traces[0]
    context = prompt_ids(tiny[1], TRAINING[0].question, PROMPT) + steps[0].tokens
    np.testing.assert_allclose(states[2][1], layer_states(tiny[0], context, 2)[-1], atol=1e-3)


def test_rebalance_steers_each_step_by_the_confidence_of_the_last_two(tiny, calibration, plain, runner):
    fitted = rebalance.fit(calibration)

    def answer(question):
        confidences = []

        def write(prompt, tokens):
            weight = fitted.weight(confidences[-1], np.var(confidences[-2:])) if tokens else 0
            push = 2 * weight * torch.tensor(fitted.direction)
            step, logits = naive_step(*tiny, prompt + tokens, BUDGET - len(tokens), fitted.layer, push)
            confidences.append(float(logits.softmax(dim=1).amax(dim=1).prod()) ** (1 / len(step)))
            return step

        return naive_answer(tiny[1], question, write)

    attempts = runner.run(rebalance.rebalance_arm(fitted, plain, 2.0), PROBLEMS)
    assert written(attempts) == list(map(answer, QUESTIONS))
    assert written(attempts) != written(runner.run(corrector_arm("native", plain), PROBLEMS))


def test_the_mixture_recovers_two_gaussians_and_a_higher_score_is_never_less_sure():
    rng = np.random.default_rng(0)
    for spreads in ((3, 1), (1, 3)):
        mixture = steer.fit_mixture([*rng.normal(10, spreads[0], 300), *rng.normal(20, spreads[1], 700)])
        np.testing.assert_allclose([*mixture.means, *mixture.deviations], [10, 20, *spreads], atol=0.4)
        posteriors = [mixture.confident(score) for score in range(-50, 80)]
        assert posteriors == sorted(posteriors) and posteriors[0] < 0.01 and posteriors[-1] > 0.99
    assert steer.fit_mixture([3.0, 3.0]).confident(3.0) == 0.5


@pytest.mark.parametrize("name", ["steer", "glimprouter"])
def test_exactly_the_steps_that_the_rule_names_go_to_the_large_model(tiny, other, plain, runner, name):
    large, tokenizer = LocalLarge(Decoder(*other)), tiny[1]
    mixture = steer.Mixture(weights=(0.5, 0.5), means=(2.3, 4.3), deviations=(1, 1))  # even at 3.3
    arm = steer.steer_arm(large, mixture, plain) if name == "steer" else glimprouter_arm(large, plain, 2.85)
    attempts = runner.run(arm, PROBLEMS)
    for attempt in attempts:
        handed, spent, dropped = [], [], []

        def write(prompt, tokens, handed=handed, spent=spent, dropped=dropped):
            draft, logits = naive_step(*tiny, prompt + tokens, BUDGET - len(tokens))
            entropy = torch.distributions.Categorical(logits=logits[0].topk(20).values).entropy()
            handed.append(bool(logits.amax(dim=1).mean() < 3.3 if name == "steer" else entropy >= 2.85))
            if not handed[-1]:
                return draft
            prefix = tokenizer.encode(tokenizer.decode(tokens, skip_special_tokens=True))
            step = naive_step(*other, prompt + prefix, BUDGET - len(tokens))[0]
            spent.append(len(step))
            dropped.append(len(draft) if name == "steer" else 1)
            ending = [tokenizer.eos_token_id] * (step[-1] == tokenizer.eos_token_id)
            return (tokenizer.encode(tokenizer.decode(step, skip_special_tokens=True)) + ending)[: BUDGET - len(tokens)]

        assert attempt.answer.token_ids == naive_answer(tokenizer, attempt.problem.question, write)
        assert dataclasses.astuple(attempt.usage) == (len(spent), sum(spent), (*np.flatnonzero(handed),), sum(dropped))
    assert 0 < sum(each.usage.large_calls for each in attempts) < sum(len(each.answer.steps) for each in attempts)


def test_a_threshold_that_nothing_reaches_gives_the_plain_model(other, plain, runner):
    attempts = runner.run(glimprouter_arm(LocalLarge(Decoder(*other)), plain, 99), PROBLEMS)
    native = runner.run(corrector_arm("native", plain), PROBLEMS)
    assert [(each.answer, each.usage) for each in attempts] == [(each.answer, each.usage) for each in native]


def test_a_step_that_changes_hands_keeps_the_tokens_that_a_model_would_write(demo):
    codec, step = Codec(*demo), "She has 2.\n\n"
    assert encode_unfinished(codec, step) == codec.encode(f"{step}So")[:-1] != codec.encode(step)
    assert [encode_unfinished(codec, text) for text in ("", "She has")] == [[], codec.encode("She has")]


def test_an_api_writes_one_paragraph_a_call_until_a_box_and_never_sees_the_gold(plain, runner):
    def script(body):
        return completion("\\boxed{7}" if "2+5" in body["messages"][0]["content"] else "2+5\n\nmore")

    with scripted_api(script) as (url, received):
        arm = glimprouter_arm(ApiLarge(Chat("big", url), url), plain, 0)
        (attempt,) = runner.run(arm, [Problem("Two and five?", "7", "secret")])
    assert (attempt.answer.text, attempt.answer.cut_off, attempt.grade.correct) == ("2+5\n\n\\boxed{7}", False, True)
    assert (attempt.usage.large_calls, attempt.usage.large_tokens) == (len(received), 40)
    assert "secret" not in str(received) and "7" not in str(received)


def test_a_step_that_the_api_refuses_stays_with_the_small_model(plain, runner):
    def script(_body):
        return completion("") if len(received) == 1 else failure(400, "filtered")

    with scripted_api(script) as (url, received):
        arm, short = glimprouter_arm(ApiLarge(Chat("big", url), url), plain, 0), replace(runner, max_new_tokens=7)
        (attempt,) = short.run(arm, PROBLEMS[:1])
        with pytest.raises(TeacherError, match="prompts: filtered"):  # or the arm would be the plain model
            runner.run(arm, PROBLEMS)
    assert attempt.answer == short.run(corrector_arm("native", plain), PROBLEMS[:1])[0].answer
    assert (attempt.usage.large_calls, attempt.usage.large_steps) == (len(attempt.answer.steps), ())


def test_the_strength_is_the_one_that_gets_most_calibration_problems_right(calibration, plain, runner):
    def make(strength):
        return pds.pds_arm(fitted, plain, strength)

    fitted = pds.fit(calibration)
    golds = [Problem(a.problem.question, a.grade.extracted or "none") for a in runner.run(make(8.0), TRAINING)]
    assert dataclasses.replace(calibration, problems=golds).best(make, (0, 8.0, 99)) == 8


def test_baselines_are_never_fitted_on_test_problems(plain, runner):
    def identity(calibration):
        return Baselines(plain, runner, PROBLEMS, calibration, settings={"pds": 1}).make("pds").identity

    assert identity([*TRAINING, Problem(QUESTIONS[0].upper(), "7")]) == identity(TRAINING) != identity(TRAINING[:3])
    with pytest.raises(InvalidInput, match="also a test problem"):
        identity(PROBLEMS)
    with pytest.raises(InvalidInput, match="needs --calibration"):
        identity([])
