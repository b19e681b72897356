"""The default recipe: keys from the real encoder, and a fit over the whole turn of tiny models."""

import dataclasses
from collections import Counter
from contextlib import nullcontext

import pytest
import torch
from safetensors.torch import load
from torch.nn.functional import cross_entropy

from rlc_builder.build import build
from rlc_builder.lessons import Frame, Lesson, Reader
from rlc_builder.recipes import fitted
from rlc_builder.recipes.interface import BuildOptions
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.registry import DEFAULT
from rlc_builder.recipes.skills.draft import Draft
from rlc_builder.recipes.skills.language import encoder_for
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.teaching.edits import graft
from rlc_builder.teaching.fixing import fix
from rlc_builder.transfer import choosing, methods
from rlc_client import InvalidInput, LocalBank
from rlc_client.banks.compare import diff, merge
from rlc_client.encoders.loading import ENGLISH, MULTILINGUAL
from rlc_evaluator.generated import generate_problems
from rlc_evaluator.problems import Problem, worked_text
from rlc_evaluator.tasks import Task
from rlc_proto.sharing import Target
from rlc_proto.skills import terms_name
from tests.support.banks import encoded_bank, same_content
from tests.support.models import assert_naive, recent_model, skilled_logits, tiny_bank, tiny_model, workshop
from tests.support.relatives import few_everyday_prompts, named, other_tokenizer, rotated

PROBLEMS = generate_problems(30)
LESSONS = [Lesson(problem, worked_text(problem)) for problem in PROBLEMS]
QUICK = fitted.Plan(epochs=1, confirm=False)
_SUBJECTS = {"x": "My card {} has not arrived", "y": "Refund my order {}", "z": "Reset my password {}"}
_ENDINGS = "today", "now", "again", "still", "at all", "yet", "soon", "please", "quickly", "as asked", "at last", "too"
LABELLED = [Problem(text.format(ending), label) for ending in _ENDINGS for label, text in _SUBJECTS.items()]


@pytest.fixture(scope="module", autouse=True)
def quick():
    with few_everyday_prompts():
        yield


@pytest.fixture(scope="module")
def home(tiny, grader):
    return workshop(tiny, grader)


@pytest.fixture(scope="module")
def bank(home):
    return fitted.fit_bank(home, LESSONS[:24], QUICK, {}).derive(name="math", version=1)


@pytest.fixture(scope="module")
def labels(home):
    lessons = [Lesson(problem, problem.answer) for problem in LABELLED[:30]]
    return fitted.fit_bank(home.for_task(Task.parse("label")), lessons, fitted.Plan(epochs=8), {})


@pytest.mark.parametrize("family", ["llama", "lfm2"])
def test_the_fitted_loss_is_that_of_a_host_in_that_conversation(tiny, grader, monkeypatch, family):
    monkeypatch.setattr(Likelihood, "_fast_products", lambda _: nullcontext())
    model = recent_model(family) if family == "lfm2" else tiny[0]
    reader = Reader(workshop((model, tiny[1]), grader, encoder=ENGLISH))
    contents = encoded_bank(tiny_bank(layer=0, settings={"alpha_result": 0.7}), ["?"], threshold=-1)
    readings = reader.tokenize(LESSONS[:3], [Frame("Rhyme.", (("Hi", "Hello.\n\nWell?"),)), Frame("")])
    held_out, expected = DEFAULT.held_out(reader, 0, readings), 0
    for reading, hit in zip(readings, LocalBank(contents).retrieve(held_out.keys), strict=True):
        skill = load(contents.attachments[terms_name(hit.skill)]), (hit.process, hit.result), (0.5, 0.7)
        start = reading.steps[0][0]
        logits = skilled_logits(model, model.model.layers, reading.ids[:-1], start, *skill, reading.question[0])
        expected += float(cross_entropy(logits[start - 1 :], torch.tensor(reading.ids[start:]), reduction="sum"))
    assert held_out.loss(contents) == pytest.approx(expected / 3, rel=1e-4)


def test_the_default_has_format_3_lowers_the_loss_of_new_problems_and_answers_as_the_naive_loop(home, bank):
    manifest, reader = bank.manifest, Reader(home.after(bank.manifest))
    assert (manifest.format, manifest.layer, manifest.encoder, manifest.origin["recipe"]) == (3, 0, ENGLISH, "best")
    held_out = DEFAULT.held_out(reader, 0, reader.tokenize(LESSONS[24:]))
    assert held_out.loss(bank) < 0.98 * held_out.loss(bank, manifest.settings.replace(alpha_process=0, alpha_result=0))
    assert_naive(home.corrector(LocalBank(bank)), bank, questions=[p.question for p in PROBLEMS[24:27]], steps=1)


def test_merged_skills_each_answer_their_own_in_a_new_conversation(home, bank, labels, service, name):
    first, second = (service.publish(each, name).address for each in (bank, labels))
    both = service.download(merge(service, [first, second], f"{name}-both").address)
    frame = Frame("Never seen.", (("What now?", "Nothing."),))
    corrector = dataclasses.replace(home, system_prompt=frame.system_prompt).corrector(LocalBank(both))
    asked = [*(each.question for each in (*LABELLED[30:], *PROBLEMS[:2])), "Write a haiku about autumn."]
    answers = corrector.solve([frame.messages(text) for text in asked], 3)
    skills = [both.entries.skills[answer.steps[0].ids[0]] if answer.interventions else None for answer in answers]
    assert skills == [*[1] * 6, 0, 0, None]
    assert sum(answer.text == each.answer for answer, each in zip(answers, LABELLED[30:], strict=False)) >= 5
    assert diff(service, first, both.manifest.address).added == len(labels.entries)
    older = service.publish(fitted.fit_bank(home, LESSONS[:8], dataclasses.replace(QUICK, recipe="skills"), {}), name)
    with pytest.raises(InvalidInput, match="rlc tune --recipe best --encoder"):
        merge(service, [first, older.address], name)


def test_values_that_mislead_the_held_out_lessons_are_not_trusted(home):
    def trust(held):
        lessons = [Lesson(problem, problem.answer) for problem in (*LABELLED[:30], *held)]
        draft = Draft(Reader(dataclasses.replace(home, encoder=ENGLISH)), lessons, held, 0, "label")
        draft.fit(4, "")
        return draft.choose_trust() > 0, bool(draft.contents().entries.result.any())

    swapped = [Problem(each.question, {"x": "y", "y": "z", "z": "x"}[each.answer]) for each in LABELLED[30:]]
    assert (trust(LABELLED[30:]), trust(swapped)) == ((True, True), (False, False))


def test_trust_is_chosen_on_one_sample_of_the_held_out_lessons_if_they_are_long(home, monkeypatch):
    lessons, held = [Lesson(problem, problem.answer) for problem in LABELLED], LABELLED[-12:]
    draft = Draft(Reader(dataclasses.replace(home, encoder=ENGLISH)), lessons, held, 0, "label")
    scored, loss = Counter(), Likelihood.skill_loss

    def counted(self, readings, *rest):
        scored.update(each.lesson.problem for each in readings)
        return loss(self, readings, *rest)

    monkeypatch.setattr(Likelihood, "skill_loss", counted)
    monkeypatch.setattr("rlc_builder.recipes.skills.draft._TRUST_TOKENS", 3 * len(home.decoder.codec.turn("x")))
    draft.choose_trust()
    assert list(scored.values()) == [4, 4, 4] and set(scored) < set(held)


def test_an_older_bank_keeps_its_format_in_a_refit_and_an_upgrade_keeps_its_fixes(home):
    shop, asked = home.for_task(Task.parse("label")), Problem("Where is branch 7?", "q")
    lessons = [Lesson(problem, problem.answer) for problem in LABELLED[:9]]
    old = fitted.fit_bank(shop, lessons, dataclasses.replace(QUICK, recipe="skills"), {})
    old = graft(old, fix(shop, old, [asked], ReferenceTeacher()).taught).derive(name="old", version=1)
    for recipe, form in ((None, (2, 1)), ("best", (4, 0))):
        plan = fitted.tuning_plan(old.manifest, 6, [1] * (not recipe), 1, recipe)
        new = fitted.refit(shop, old, dataclasses.replace(plan, confirm=False))
        assert (new.manifest.format, new.manifest.layer) == form and len(new.entries) == 10
        assert shop.corrector(LocalBank(new)).solve([asked.question], 4)[0].text == "q"


def test_a_map_carries_the_terms_to_a_rotated_copy_and_leaves_the_keys(tiny, grader, home, bank, service, name):
    turned = workshop((rotated(tiny[0]), tiny[1]), grader)
    source = service.download(service.publish(bank, name).address)
    moved = methods.align(turned, source, methods.record_source(home, source))
    shared = service.share(source.manifest.address, Target(model="rotated"), state_map=moved.state_map)
    stored = service.download(shared.address)
    assert (stored.entries.keys == bank.entries.keys).all() and stored.manifest.settings == bank.manifest.settings

    def loss(shop, contents, **settings):
        reader = Reader(shop.after(contents.manifest))
        held_out = DEFAULT.held_out(reader, 0, reader.tokenize(LESSONS[24:]))
        return held_out.loss(contents, contents.manifest.settings.replace(**settings))

    plain = loss(home, bank, alpha_process=0, alpha_result=0)
    assert plain - loss(turned, stored) > 0.7 * (plain - loss(home, bank))
    trials = choosing.try_out(turned, source, [moved, methods.direct(turned, source)], PROBLEMS[24:28])
    assert {trial.moved.method: trial.diagnosis.unfit for trial in trials} == {"align": False, "direct": True}


def test_a_replay_on_another_model_has_the_same_keys(grader, bank):
    model = named(tiny_model(seed=1, hidden_size=48, num_hidden_layers=4), "wide")
    replayed = methods.replay(workshop((model, other_tokenizer()), grader), bank).bank
    assert (replayed.manifest.width, replayed.manifest.layer, replayed.manifest.encoder) == (48, 0, ENGLISH)
    assert replayed.entries.keys == pytest.approx(bank.entries.keys, abs=1e-5) and not same_content(replayed, bank)


@pytest.mark.parametrize(
    ("questions", "encoder"),
    [
        (["Will it be chilly in Tiplersville, South Sudan?", "Solve \\frac{x}{2} = \\sqrt{3}.", "17 * 23"], ENGLISH),
        (["GATTACAGGCTA", "xkcdq 17"], ENGLISH),
        (["Wo ist meine Karte geblieben?", "Ich möchte mein Passwort ändern."], MULTILINGUAL),
        (["Pourquoi mon virement est-il refusé ?", "¿Cuándo llega mi tarjeta nueva?"], MULTILINGUAL),
        (["我的卡在哪里", "Где моя карта?", *[each.question for each in PROBLEMS[:4]]], MULTILINGUAL),
    ],
)
def test_questions_in_other_languages_get_the_multilingual_encoder(questions, encoder):
    assert encoder_for(questions) == encoder


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (BuildOptions("stepwise", encoder=ENGLISH.name), "takes no --encoder"),
        (BuildOptions(encoder="./nowhere"), "is not a folder"),
        (BuildOptions("finest"), "there are best, skills, stepwise, paper"),
    ],
)
def test_a_wrong_recipe_or_encoder_is_refused_before_any_work(home, options, cause):
    with pytest.raises(InvalidInput, match=cause):
        build(home, PROBLEMS, ReferenceTeacher(), options)
