"""Which lessons a build takes, by how well the plain model does, and what becomes of a bank that does worse."""

import dataclasses
from contextlib import nullcontext

import pytest
import torch
from safetensors.torch import load
from torch.nn.functional import cross_entropy

from rlc_builder.lessons import Lesson, Reader, lessons_in
from rlc_builder.recipes import fitted
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.outcome import harm_in, outcome_notes
from rlc_builder.recipes.own_answers import own_lessons
from rlc_builder.recipes.skills.fitting import SkillFit
from rlc_builder.transfer.methods import replay
from rlc_builder.workshop import Workshop
from rlc_client import Conflict, InvalidInput
from rlc_client.encoders.loading import ENGLISH
from rlc_client.engines.transformers.terms import Term
from rlc_evaluator.generated import generate_problems
from rlc_evaluator.grading import Grade
from rlc_evaluator.problems import worked_text
from rlc_evaluator.runs import ArmRunner, corrector_arm
from rlc_proto.sharing import Target
from rlc_proto.skills import terms_name
from tests.support.banks import encoded_bank
from tests.support.commands import as_json, invoke, write_rows
from tests.support.models import WIDTH, recent_model, skilled_logits, tiny_bank, workshop
from tests.support.relatives import few_everyday_prompts

PROBLEMS = generate_problems(30)
LESSONS = [Lesson(problem, worked_text(problem)) for problem in PROBLEMS]


@pytest.fixture(scope="module", autouse=True)
def quick():
    with few_everyday_prompts():
        yield


@pytest.fixture
def ending(tiny, grader):
    """A random model whose answers end by themselves, since a quarter of its tokens do that."""
    shop = workshop(tiny, grader, 12)
    shop.decoder.codec.stop_ids += list(range(0, len(tiny[1]), 4))
    return shop


def scoring(monkeypatch, plain, bank):
    """Held-out problems are right in these shares. A random model gets none right, so its scores must be given."""

    def solved(_shop, used, problems, _label):
        return [number < (bank if used else plain) * len(problems) for number in range(len(problems))]

    monkeypatch.setattr(Workshop, "solved", solved)


def grading(monkeypatch, right):
    monkeypatch.setattr(ArmRunner, "grade", lambda _, text, problem: Grade(right(text, problem), text))


@pytest.mark.parametrize(
    ("plain", "bank", "held", "own"), [(0, 1, 4, False), (0.3, 1, 10, False), (0.5, 0.6, 10, True), (0.5, 0, 10, True)]
)
def test_given_solutions_are_kept_for_an_able_model_only_if_they_help(ending, monkeypatch, plain, bank, held, own):
    scoring(monkeypatch, plain, bank)
    grading(monkeypatch, lambda *_: True)
    made = fitted.fit_bank(ending, LESSONS, fitted.Plan(epochs=1), {})
    origin, texts = made.manifest.origin, {lesson.text for lesson in lessons_in(made.entries.evidence)}
    assert f" of {held} right" in origin["validation"]
    assert ("its own right answers" in origin["lesson_choice"], origin.get("targets") == "own") == (own, own)
    assert texts.isdisjoint(lesson.text for lesson in LESSONS) == own and len(made.entries) >= 8
    assert fitted.refit(ending, made, fitted.Plan(confirm=False)).manifest.origin.get("targets") == origin.get(
        "targets"
    )


@pytest.mark.parametrize(("plain", "share"), [(0, 1), (0.3, 1 / 4)])
def test_an_able_model_is_fitted_at_lower_rates_and_so_is_its_refinement(ending, monkeypatch, plain, share):
    scoring(monkeypatch, plain, 1)
    shares = []
    monkeypatch.setattr(
        SkillFit, "train", lambda fit, _: shares.append(fit._rates["up"] / fit._parameters.rates()["up"])
    )
    made = fitted.fit_bank(ending, LESSONS, fitted.Plan(epochs=4), {})
    assert shares == [1] * bool(plain) + [share] * 2  # the trial, if there is one, and the two halves
    shares.clear()
    fitted.refit(ending, fitted.refit(ending, made, fitted.Plan(confirm=False)), fitted.Plan(confirm=False))
    assert shares == [share] * 2
    shares.clear()
    fitted.refit(ending, made.derive(origin={}), fitted.Plan(epochs=4, confirm=False, able=True))
    assert shares == [1 / 4]


def test_a_replay_follows_its_trial_unless_it_is_told_which_lessons_to_take(ending, monkeypatch):
    grading(monkeypatch, lambda *_: True)
    source = fitted.fit_bank(ending, LESSONS, fitted.Plan(epochs=1, confirm=False), {}).derive(name="a", version=1)
    for with_bank, targets, own in ((0, "auto", True), (0, "teacher", False), (1, "own", True)):
        scoring(monkeypatch, 0.3, with_bank)
        moved = replay(ending, source, targets=targets).bank
        assert (lessons_in(moved.entries.evidence)[0].text != LESSONS[0].text) == own
        assert ("short fit" in moved.manifest.origin["lesson_choice"]) == (targets == "auto")
    stepwise = fitted.fit_bank(ending, LESSONS, fitted.Plan([1], 1, False, False, recipe="stepwise"), {})
    with pytest.raises(InvalidInput, match="has no skills"):
        replay(ending, stepwise.derive(name="b", version=1), targets="own")


def test_a_wrong_answer_is_sampled_again_and_one_that_is_cut_off_is_no_lesson(ending, tiny, grader, monkeypatch):
    plain = ending.runner.run(corrector_arm("native", ending.corrector(None)), PROBLEMS)
    wrong = {each.problem: each.answer.text for each in plain[::2]}
    grading(monkeypatch, lambda text, problem: text != wrong.get(problem))
    first, both = ({e.problem: e.text for e in own_lessons(ending, LESSONS, retry)} for retry in (False, True))
    assert first == {e.problem: e.answer.text for e in plain[1::2] if e.answer.text and not e.answer.cut_off}
    assert first.items() <= both.items() and (retried := both.keys() & wrong.keys())
    assert {each.problem for each in own_lessons(ending, LESSONS) if each.anchored} == first.keys()
    assert all(both[problem] != wrong[problem] for problem in retried)
    assert not own_lessons(workshop(tiny, grader, 1), LESSONS[1:3], retry=False)


@pytest.mark.parametrize("family", ["llama", "lfm2"])
def test_only_an_anchored_lesson_pays_for_leaving_the_plain_models_predictions(tiny, grader, monkeypatch, family):
    monkeypatch.setattr(Likelihood, "_fast_products", lambda _: nullcontext())
    model = recent_model(family) if family == "lfm2" else tiny[0]
    reader = Reader(workshop((model, tiny[1]), grader, encoder=ENGLISH))
    readings = reader.tokenize([LESSONS[0], dataclasses.replace(LESSONS[1], anchored=True)])
    stored = load(encoded_bank(tiny_bank(layer=0), ["?"]).attachments[terms_name(0)]) | {"scale": torch.ones(2)}
    terms = {n: Term(*(stored[name][n] for name in Term._fields)) for n in range(len(stored["gain"]))}
    likelihood, values = Likelihood(reader, 0), torch.zeros(2, 2 * WIDTH)
    penalty = likelihood.fitting_loss(readings, values, terms) - likelihood.skill_loss(readings, values, terms)

    ids, start, nothing = readings[1].ids[:-1], readings[1].steps[0][0], values[0].view(2, -1).numpy()
    plain, corrected = (
        skilled_logits(model, model.model.layers, ids, start, stored, nothing, (on, on), readings[1].question[0])[
            start - 1 :
        ]
        for on in (0, 1)
    )
    expected = cross_entropy(corrected, plain.softmax(dim=1), reduction="sum")
    assert penalty.item() == pytest.approx(float(expected), rel=1e-3)


def test_own_answers_are_refused_if_there_are_none_and_auto_falls_back(ending, monkeypatch):
    scoring(monkeypatch, 0.5, 0.5)
    grading(monkeypatch, lambda *_: False)
    with pytest.raises(InvalidInput, match=r"only 0 training problems.*--targets teacher"):
        fitted.fit_bank(ending, LESSONS, fitted.Plan(epochs=1, targets="own"), {})
    assert (
        "given solutions."
        in fitted.fit_bank(ending, LESSONS, fitted.Plan(epochs=1), {}).manifest.origin["lesson_choice"]
    )


def test_a_check_says_what_it_could_miss_and_one_problem_less_is_harm():
    def notes(times, lost):
        plain, right = [True] * 11 + [False] * 8, [False] * (2 + lost) + [True] * (11 - lost) + [False] * 6
        return outcome_notes(plain * times, right * times)

    assert harm_in(notes(1, 1)).startswith("10 of 19 right, plain 11.") and not harm_in(notes(1, 0))
    assert "up to 34 points" in notes(1, 1)["validation"] and "up to 7 points" in notes(20, 0)["validation"]


def test_a_bank_that_does_worse_moves_no_tag_unless_forced(tiny_folder, tmp_path, service, target, name, monkeypatch):
    rows = write_rows(tmp_path / "p.jsonl", [dataclasses.asdict(each) for each in PROBLEMS[:12]])
    model = "--model", tiny_folder, "--server", target, "--max-new-tokens", 2, "--epochs", 1
    build = "rlc", "build", *model, "--problems", rows, "--name", name, "--targets", "teacher"
    good = as_json(*build, "--tag", "prod")["address"]
    scoring(monkeypatch, 0.5, 0)
    for version, command in enumerate((build, ("rlc", "tune", *model, "--bank", good)), 2):
        with pytest.raises(
            Conflict, match=rf"{name}:{version} is stored, but no tag .* 0 of 2 right, plain 1.*--force"
        ):
            invoke(*command, "--tag", "prod")
        assert service.manifest(f"{name}:prod").address == good
    assert as_json(*build)["version"] == 4
    forced = as_json(*build, "--tag", "prod", "--force")
    assert forced["tags"] == ["prod"] and harm_in(forced["origin"])
    assert not harm_in(service.share(forced["address"], Target(model=name, num_layers=6)).origin)
