"""Skills whose keys are states, on tiny models and on states whose structure is known."""

import dataclasses
import random
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from safetensors.torch import load
from torch.nn.functional import cross_entropy

from rlc_builder.lessons import Frame, Lesson, Reader
from rlc_builder.recipes import fitted
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.skills import metric
from rlc_builder.recipes.skills.fitting import SkillFit
from rlc_builder.recipes.skills.framing import everyday_questions
from rlc_builder.recipes.skills.validation import SkillValidation
from rlc_builder.scratch import Scratch
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.transfer import choosing, methods
from rlc_builder.transfer.recording import Recording
from rlc_client import InvalidInput, LocalBank
from rlc_client.engines.transformers.loading import weights_digest
from rlc_evaluator.generated import generate_problems
from rlc_evaluator.problems import Problem, worked_text
from rlc_evaluator.tasks import Task
from rlc_proto.retrieval import skill_directions
from rlc_proto.sharing import Target
from rlc_proto.skills import terms_name
from rlc_proto.statemap import StateMap
from tests.support.banks import same_content
from tests.support.commands import ROOT
from tests.support.models import (
    as_steps,
    assert_naive,
    newest_question,
    skilled_bank,
    skilled_logits,
    tiny_model,
    workshop,
)
from tests.support.relatives import few_everyday_prompts, named, other_tokenizer, rotated

PROBLEMS = generate_problems(70)
LESSONS = [Lesson(problem, worked_text(problem)) for problem in PROBLEMS]
UNSEEN = [problem.question for problem in PROBLEMS[56:]]
QUICK = fitted.Plan([2], epochs=1, confirm=False, recipe="skills")


def labelled(count, seed=0):
    """Each label's texts have letters of their own, which even a random model's states tell apart."""
    rng, letters = random.Random(seed), {"x": "ABC", "y": "JKL", "z": "UVW"}
    return [Problem("".join(rng.choices(letters[label], k=12)), label) for label in (["x", "y", "z"] * count)[:count]]


@pytest.fixture(scope="module", autouse=True)
def quick():
    with few_everyday_prompts():
        yield


@pytest.fixture(scope="module")
def home(tiny, grader):
    return workshop(tiny, grader)


@pytest.fixture(scope="module")
def bank(home):
    return fitted.fit_bank(home, LESSONS[:56], QUICK, {}).derive(name="math", version=1)


def test_the_fitted_loss_is_that_of_a_host_writing_each_step_in_that_conversation(tiny, grader, monkeypatch):
    monkeypatch.setattr(Likelihood, "_fast_products", lambda _: nullcontext())
    reader, bank = Reader(workshop(tiny, grader)), skilled_bank(settings={"threshold": -1, "alpha_result": 0.7})
    frames = [Frame("Rhyme.", (("Hi", "Hello.\n\nWell?"),)), Frame(""), Frame("Rhyme.", (("Hi", "Hello.\n\nWell?"),))]
    readings = reader.tokenize(LESSONS[:4], frames)
    validation = SkillValidation(reader, Likelihood(reader, 2), readings)
    expected = 0
    for reading, hit in zip(readings, LocalBank(bank).retrieve(validation.keys), strict=True):
        assert slice(*reading.question) == newest_question(tiny[1], reading.ids[: reading.steps[0][0]])
        skill = load(bank.attachments[terms_name(hit.skill)]), (hit.process, hit.result), (0.5, 0.7)
        for start, end in reading.steps:
            logits = skilled_logits(tiny[0], tiny[0].model.layers[2:], reading.ids[: end - 1], start, *skill)
            expected += float(cross_entropy(logits[start - 1 :], torch.tensor(reading.ids[start:end]), reduction="sum"))
    for _from_the_cache in (False, True):
        assert validation.loss(bank) == pytest.approx(expected / 4, rel=1e-4)


def test_a_fit_lowers_the_loss_of_new_problems_leaves_the_model_alone_and_answers_as_the_naive_loop(
    tiny, home, request
):
    before, bank, reader = weights_digest(tiny[0]), request.getfixturevalue("bank"), Reader(home)
    validation = SkillValidation(reader, Likelihood(reader, 2), reader.tokenize(LESSONS[56:]))
    silent = bank.manifest.settings.replace(alpha_process=0, alpha_result=0)
    assert validation.loss(bank) < 0.98 * validation.loss(bank, silent)
    assert weights_digest(tiny[0]) == before and all(weights.grad is None for weights in tiny[0].parameters())
    assert_naive(home.corrector(LocalBank(bank)), bank, questions=UNSEEN[:6], budget=60)


def test_a_stopped_fit_resumes_to_the_same_skill(tiny, grader, tmp_path, monkeypatch):
    def fit(scratch):
        bank = fitted.fit_bank(
            workshop(tiny, grader, scratch=scratch), LESSONS[:16], fitted.Plan([4], 3, confirm=False), {}
        )
        return load(bank.attachments[terms_name(0)])["bias"]

    monkeypatch.setattr(Likelihood, "_fast_products", lambda _: nullcontext())
    whole, step, steps = fit(Scratch()), SkillFit._step, []

    def stopping_once(*args, **options):
        steps.append(None)
        if len(steps) == 4:
            raise KeyboardInterrupt
        return step(*args, **options)

    monkeypatch.setattr(SkillFit, "_step", stopping_once)
    with pytest.raises(KeyboardInterrupt):
        fit(Scratch(tmp_path))
    assert (fit(Scratch(tmp_path)) - whole).norm() < 0.01 * whole.norm() and len(steps) == 4 + 4


def test_labels_and_math_become_two_skills_that_each_answer_their_own_in_other_conversations(tiny, grader):
    problems = [*labelled(48), *PROBLEMS[:16]]
    shop = workshop(tiny, grader).for_task(Task.of(problems))
    lessons = fitted.teacher_lessons(shop, problems, ReferenceTeacher())
    bank = fitted.fit_bank(shop, lessons, fitted.Plan([0], epochs=8, recipe="skills"), {})
    assert (bank.manifest.task, [skill.task for skill in bank.manifest.skills]) == ("label+math", ["label", "math"])
    assert {item.problem for item in bank.entries.evidence} == {problem.question for problem in problems}
    assert " of 9 right" in bank.manifest.origin["validation"]

    new, frame = labelled(18, seed=1), Frame("Never seen.", (("What now?", "Nothing."),))
    corrector = dataclasses.replace(shop, system_prompt=frame.system_prompt).corrector(LocalBank(bank))
    answers = corrector.solve([frame.messages(text) for text in (*(each.question for each in new), *UNSEEN[:6])], 3)
    skills = [bank.entries.skills[answer.steps[0].ids[0]] if answer.interventions else None for answer in answers]
    # In a random model the labels look like everyday prompts, so the threshold lets in only about three quarters.
    assert skills[:18].count(0) >= 11 and 0 not in skills[18:]
    assert sum(answer.text == each.answer for answer, each in zip(answers, new, strict=False)) >= 10


def test_rows_without_solutions_are_their_own_lessons_and_only_reasoning_asks_the_teacher(home):
    class Teacher(ReferenceTeacher):
        name = "large"

        def check(self, problems):
            self.asked = list(problems)

        def solve(self, problems):
            return ["Counting.\n\n\\boxed{4}"] * len(problems)

    problems = [Problem("2 + 2?", "4"), Problem("I lost it", "card_lost")]
    shop, teacher = home.for_task(Task.parse("math+label")), Teacher()
    assert [each.text for each in fitted.teacher_lessons(shop, problems, teacher)] == [
        "Counting.\n\n\\boxed{4}",
        "card_lost",
    ]
    assert teacher.asked == problems[:1]
    bare = fitted.teacher_lessons(shop, problems, ReferenceTeacher())
    assert [each.text for each in bare] == ["The answer is \\boxed{4}.", "card_lost"]


def states(count, seed, own=True):
    """(keys [2, count, 40], labels). Labels show faintly in 4 directions, under loud noise in 8 others."""
    generator, labels = torch.Generator().manual_seed(seed), torch.arange(count) % 4
    keys = 0.2 * torch.randn(2, count, 40, generator=generator)
    keys[:, :, 4:12] += 3 * torch.randn(count, 8, generator=generator)
    keys[:, range(count), labels] += 2 * own
    keys[:, :, 20] += 3 * own
    return keys, labels


def test_the_metric_finds_what_tells_answers_apart_and_keeps_everyday_states_away():
    (keys, labels), (new, wanted), everyday, other = (
        states(80, 0),
        states(80, 1),
        states(80, 2, False),
        states(80, 3, False),
    )
    features = metric.answer_features([[int(label), 99] for label in labels])
    learnt = metric.learn_metric(keys, features, everyday[0])
    known, asked, strangers = (skill_directions(each[0].numpy(), learnt) for each in (keys, new, other[0]))
    raw = torch.nn.functional.normalize(new[0], dim=1) @ torch.nn.functional.normalize(keys[0], dim=1).T
    assert (labels[raw.argmax(dim=1)] == wanted).float().mean() < 0.7
    assert (labels[(asked @ known.T).argmax(axis=1)] == wanted).float().mean() > 0.95
    assert np.quantile((strangers @ known.T).max(axis=1), 0.95) < np.quantile((asked @ known.T).max(axis=1), 0.05)
    assert learnt.matrix.shape == (40, 4)


def test_no_question_finds_its_own_problem_nor_a_metric_that_has_met_it():
    noise, everyday = torch.randn(2, 2, 60, 100, generator=torch.Generator().manual_seed(0))
    labels, owners = torch.arange(60) // 2 % 3, torch.arange(60) // 2
    features = metric.answer_features([[int(label)] for label in labels])
    near = metric.neighbours_as_if_new(noise, features, everyday, owners, 3)
    assert (owners[near.ids] != owners[:, None]).all()
    assert (labels[near.ids[:, 0]] == labels).float().mean() < 0.6
    met = skill_directions(noise[0].numpy(), metric.learn_metric(noise, features, everyday))
    assert (labels[(met @ met.T - 9 * np.eye(60)).argmax(axis=1)] == labels).float().mean() > 0.7


def test_answers_that_are_all_alike_still_give_a_skill(home):
    lessons = [Lesson(Problem(each.question, "x"), "x") for each in labelled(9)]
    bank = fitted.fit_bank(home.for_task(Task.parse("label")), lessons, QUICK, {})
    assert all(answer.interventions for answer in home.corrector(LocalBank(bank)).solve(["ABCJKLUVWABC"], 2))


def test_the_benchmarks_everyday_prompts_are_not_the_builders():
    tested = (ROOT / "benchmarks" / "everyday_prompts.txt").read_text().splitlines()
    known = [path.read_text() for path in (ROOT / "builder").rglob("*.txt")]
    assert everyday_questions() and not [prompt for prompt in tested if any(f"\n{prompt}\n" in text for text in known)]


def answers(shop, bank, **settings):
    bank = bank.derive(settings=bank.manifest.settings.replace(**settings))
    return list(map(as_steps, shop.corrector(LocalBank(bank)).solve(UNSEEN, 12)))


def test_in_a_rotated_copy_a_map_carries_metric_and_terms_through_the_service(tiny, grader, home, bank, service, name):
    turned = workshop((rotated(tiny[0]), tiny[1]), grader)
    source = service.download(service.publish(bank, name).address)
    moved = methods.align(turned, source, Recording.from_bytes(methods.record_source(home, source).to_bytes()))
    assert min(moved.alignment.key_fit, moved.alignment.same_neighbours) > 0.99
    state_map = StateMap.from_bytes(moved.state_map.to_bytes())
    shared = service.download(
        service.share(source.manifest.address, Target(model="rotated"), state_map=state_map).address
    )
    np.testing.assert_allclose(shared.entries.keys, moved.bank.entries.keys, atol=1e-4)
    ours, theirs, plain = answers(home, bank), answers(turned, shared), answers(home, bank, threshold=1)
    changed = [(a[0][0], b[0][0]) for a, b, c in zip(ours, theirs, plain, strict=True) if a[0][0] != c[0][0]]
    assert len(changed) >= 6 and sum(a == b for a, b in changed) >= 0.7 * len(changed)
    trials = choosing.try_out(turned, source, [moved, methods.direct(turned, source)], PROBLEMS[56:60])
    assert {trial.moved.method: trial.diagnosis.unfit for trial in trials} == {"align": False, "direct": True}

    stepwise = source.derive(skills=(), attachments={}, version=1).manifest
    with pytest.raises(InvalidInput, match=r"only one of that and .* has skills"):
        state_map.manifest(stepwise, Target(model="rotated"))


def test_replay_and_align_cross_widths_depths_and_tokenizers(grader, home, bank):
    model = named(tiny_model(seed=1, hidden_size=48, num_hidden_layers=4), "wide")
    stranger = workshop((model, other_tokenizer()), grader)
    replayed = methods.replay(stranger, bank)
    manifest = replayed.bank.manifest
    assert (manifest.model, manifest.layer, manifest.format, manifest.task) == ("wide", 1, 2, "math")
    assert {item.problem for item in replayed.bank.entries.evidence} == {each.question for each in PROBLEMS[:56]}
    assert choosing.try_out(stranger, bank, [replayed])[0].diagnosis.agreement > 0.6
    aligned = methods.align(stranger, bank, methods.record_source(home, bank)).bank
    assert not same_content(aligned, bank) and any(steps[0][1] for steps in answers(stranger, aligned))
