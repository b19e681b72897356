"""`teach` and `forget`, on a tiny model whose answers are short enough for it to be taught."""

import dataclasses
import random
import subprocess
import sys

import pytest
import torch

from rlc_builder import Problem, forget, teach
from rlc_builder.lessons import Frame, Lesson
from rlc_builder.recipes import fitted as best
from rlc_builder.releasing.changes import Replaced
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.teaching import values
from rlc_builder.teaching.attempts import lessons_for
from rlc_builder.teaching.edits import fitted_part, questions_of
from rlc_builder.teaching.families import form_of
from rlc_builder.teaching.revising import Revision, publish_refit
from rlc_builder.teaching.teach import TeachingJob
from rlc_builder.transfer import methods
from rlc_client import BankNotFound, Conflict, Corrector, InvalidInput, LocalBank, ModelMismatch
from rlc_evaluator.tasks import Task
from tests.support.banks import same_content
from tests.support.models import as_steps, naive_steps, prompt_ids, tiny_bank, tiny_model, workshop
from tests.support.relatives import few_everyday_prompts, named

FIRST, SECOND, THIRD = PROBLEMS = [
    Problem("Ada has 14 pears and eats 6 of them.", "q"),
    Problem("WHERE DO OWLS SLEEP?", "r"),
    Problem("[(7)] -- {9} ::", "s"),
]


def lettered(letters, label, count, seed=0):
    rng = random.Random(seed)
    return [Problem("".join(rng.choices(letters, k=30)), label) for _ in range(count)]


TRAINING = [*lettered("ABC", "x", 8), *lettered("JKL", "y", 8)]


@pytest.fixture(scope="module", autouse=True)
def quick():
    with few_everyday_prompts():
        yield


@pytest.fixture(scope="module")
def shop(tiny, grader):
    return workshop(tiny, grader, max_new_tokens=4).for_task(Task(("label",)))


@pytest.fixture(scope="module")
def built(shop):
    """Of format 2, whose keys a random model's letters suit. A bank that teaching starts has format 3."""
    plan = best.Plan([1], 4, confirm=False, recipe="skills")
    return best.fit_bank(shop, [Lesson(each, each.answer) for each in TRAINING], plan, {})


@pytest.fixture
def bank(service, name, built):
    service.publish(built.derive(attachments={"notes": b"kept"}), name, tags=["prod"])
    return name


@pytest.fixture
def lesson(shop, service):
    return lambda address, problems, **options: teach(
        shop.decoder, None, service, address, problems, **{"max_new_tokens": 4, **options}
    )


@pytest.fixture
def said(shop, service):
    def answers(address, problems):
        opened = service.open(address) if isinstance(address, str) else LocalBank(address)
        return [each.text for each in Corrector.on(shop.decoder, opened).solve([p.question for p in problems], 4)]

    return answers


def golds(problems):
    return [each.answer for each in problems]


def test_fixes_hold_leave_the_rest_as_it_was_and_are_forgotten_without_a_trace(service, bank, lesson, said):
    parent, others = service.download(bank), [*TRAINING[:3], Problem(FIRST.question.replace("14", "41"), "")]
    known = Problem(TRAINING[4].question, "z")
    right = next(p for p, text in zip(TRAINING[5:], said(bank, TRAINING[5:]), strict=True) if text == p.answer)
    given, before = [*PROBLEMS, known, right], said(bank, others)
    taught = lesson(bank, given)
    assert (taught.fixed, taught.already_right, taught.unfixed) == ([*PROBLEMS, known], [right], {})
    assert (taught.manifest.version, taught.manifest.parent) == (2, parent.manifest.address)
    assert said(bank, given) == golds(given) and said(bank, others) == before
    assert same_content(fitted_part(service.download(bank)), parent)
    assert not lesson(bank, given).published

    undone = forget(service, bank, [each.question for each in given])
    assert undone.manifest.content_hash == parent.manifest.content_hash
    assert (undone.fitted, undone.still_fitted) == ([], [known.question, right.question])
    again = forget(service, bank, [known.question.lower(), "never seen"])
    assert (again.fitted, again.unknown, again.manifest.entries) == ([known.question.lower()], ["never seen"], 15)
    assert known.question not in {item.problem for item in service.open(bank).evidence()}
    with pytest.raises(InvalidInput, match="none of these problems"):
        forget(service, bank, [known.question])


def test_hosts_of_every_kind_give_the_naive_loops_tokens(tiny, service, bank, lesson):
    lesson(bank, [FIRST])
    contents, corrector = service.download(bank), Corrector(*tiny, service.open(bank))
    chat = Frame("", (("I have 3 cats.", "Good."),)).messages(FIRST.question)
    for question in (FIRST.question, chat):
        (answer,), prompt = corrector.solve([question], 4), corrector.decoder.codec.prompt(question, "Be brief.")
        assert as_steps(answer) == naive_steps(*tiny, contents, prompt, 4) and answer.steps[0].ids == (16,)
    with corrector.attach() as attached:
        tiny[0].generate(torch.tensor([prompt_ids(tiny[1], FIRST.question, "Be brief.")]), max_new_tokens=4)
    assert attached.answers[0].text == FIRST.answer

    corrector.router = type("Never", (), {"probabilities": lambda _, texts, _queries: [0.0] * len(texts)})()
    fixed, routed = corrector.solve([FIRST.question, TRAINING[0].question], 4)
    assert (fixed.text, routed.interventions) == (FIRST.answer, 0)


def test_a_new_bank_is_started_a_wrong_fix_replaced_and_the_last_forgotten(service, name, lesson, said):
    started = lesson(f"{name}:prod", PROBLEMS, task="text")
    assert (started.address, started.manifest.tags) == (f"LlamaForCausalLM/0/{name}:1", ("prod",))
    mended = dataclasses.replace(FIRST, answer="t")
    assert lesson(name, [mended]).manifest.entries == 3
    assert said(name, PROBLEMS) == ["t", "r", "s"]
    assert forget(service, name, [each.question for each in PROBLEMS]).manifest.entries == 0
    assert lesson(name, [SECOND]).fixed == [SECOND]
    with pytest.raises(BankNotFound, match="no version or tag typo"):
        lesson(f"{name}:typo", [FIRST])


def test_a_family_taught_in_two_calls_gets_a_pattern_that_goes_with_any_member(service, bank, lesson, said):
    members = [Problem(f"{'%&#' * 12} {number}", "w") for number in range(11, 22)]
    family, new = members[:5], members[5:]
    first = lesson(bank, family[:2])
    second = lesson(bank, [*family[2:], *PROBLEMS])
    assert (first.patterns, second.patterns) == (0, 1)
    (row,) = [n for n, item in enumerate(service.open(bank).evidence()) if len(questions_of(item)) > 1]
    assert set(questions_of(service.open(bank).evidence([row])[0])) <= {each.question for each in family}
    assert said(bank, new).count("w") >= 4

    undone = forget(service, bank, [each.question for each in (*family[2:], *PROBLEMS)])
    assert (undone.patterns, undone.manifest.content_hash) == (1, first.manifest.content_hash)


def test_lessons_are_of_one_form_if_they_are_worked_alike():
    def form(text, gold="1"):
        return form_of(Lesson(Problem("?", gold), text), Task(("math", "json", "label")))

    assert form("A week is 7 days.\n\n3 * 7 = 21") == form("A half-yard is 18 inches.\n\n2 * 18 = 36")
    assert len({form("3 * 7 = 21"), form("3 - 7 = 4"), form("3 + 7 = 10\n\n2 * 10 = 20")}) == 3
    assert form(*['{"a": 1, "b": 2}'] * 2) == form(*['{"b": 3, "a": 4}'] * 2) != form(*['{"a": 1}'] * 2)


def test_what_cant_be_fixed_is_named_and_leaves_no_entry(service, bank, lesson, monkeypatch):
    long = Problem("Say a lot.", "far too many tokens")
    taught = lesson(bank, [FIRST, long])
    assert taught.fixed == [FIRST] and "--max-new-tokens is 4" in taught.unfixed[long]
    monkeypatch.setattr(values, "FIX_STEPS", 0)
    failed = lesson(bank, [SECOND])
    assert "it still answers" in failed.unfixed[SECOND]
    assert (failed.published, failed.address, service.manifest(bank).entries) == (False, taught.address, 17)


def test_only_wrong_problems_without_a_solution_go_to_the_teacher(shop):
    class Teacher(ReferenceTeacher):
        def solve(self, problems):
            self.asked = list(problems)
            return ["So \\boxed{1}", "So \\boxed{9}"]

    wrong, right = (
        [Problem("a", "1"), Problem("b", "2"), Problem("c", "3", "1 + 2 = 3")],
        {Problem("d", "4"): "It is 4"},
    )
    math = dataclasses.replace(shop, runner=dataclasses.replace(shop.runner, task=Task()))
    teacher = Teacher()
    texts = [each.text for each in lessons_for(math, wrong, right, teacher)]
    assert teacher.asked == wrong[:2]
    assert texts == ["So \\boxed{1}", "The answer is \\boxed{2}.", "1 + 2 = 3\n\nThe answer is \\boxed{3}.", "It is 4"]


def begun(shop, service, address, problem, tags=()):
    """A teacher that has done its work, and has yet to publish."""
    course = TeachingJob(Revision.begin(service, address, tags, or_new=True), [problem], Task(("label",)))
    made = course.run(shop.decoder, shop.runner, ReferenceTeacher())
    return lambda: course.publish(service, *made)


@pytest.mark.parametrize(("label", "tags"), [("", []), (":prod", ["prod"]), (":1", []), ("-new", [])])
def test_two_teachers_at_once_both_keep_their_fixes(shop, service, bank, said, label, tags):
    first, second = (begun(shop, service, bank + label, problem, tags) for problem in (FIRST, SECOND))
    earlier, later = first(), second()
    assert later.manifest.parent == earlier.address
    assert said(later.address, [FIRST, SECOND]) == ["q", "r"]
    assert forget(service, later.address, [SECOND.question]).manifest.content_hash == earlier.manifest.content_hash


def test_a_fix_follows_its_tag_and_never_a_version_that_nobody_asked_for(shop, service, bank, built, said):
    moving, untagged = (begun(shop, service, f"{bank}:prod", FIRST, tags) for tags in (["prod"], []))
    other = service.publish(built.derive(built.entries.take(range(9))), bank)
    with pytest.raises(Conflict, match="run it again"):
        untagged()
    service.set_tag(other.address, "prod")
    assert moving().manifest.entries == 10 and said(f"{bank}:prod", [FIRST]) == ["q"]


def test_a_refit_a_retune_and_a_replay_keep_what_was_taught(grader, tiny, shop, service, bank, lesson, said):
    relabelled = Problem(TRAINING[0].question, "z")
    problems = [*PROBLEMS, relabelled]
    parent = service.download(lesson(bank, problems).address)
    refitted = best.refit(shop, parent, best.Plan([2], 1, confirm=False))
    assert (refitted.manifest.layer, len(refitted.entries), said(refitted, problems)) == (2, 20, golds(problems))
    assert said(best.retune(shop, parent), problems) == golds(problems)
    with pytest.raises(InvalidInput, match="stepwise bank can't hold"):
        best.refit(shop, parent, best.Plan(stepwise=True))

    stranger = workshop((named(tiny_model(seed=1, hidden_size=48), "wide"), tiny[1]), grader, max_new_tokens=4)
    only_taught = service.download(forget(service, bank, [each.question for each in TRAINING[1:]]).address)
    only_taught = only_taught.derive(only_taught.entries.take(range(1, 5)), version=1)
    for source in (parent, only_taught):
        replayed = LocalBank(methods.replay(stranger, source, epochs=1).bank)
        answers = Corrector.on(stranger.decoder, replayed).solve([each.question for each in problems], 4)
        assert [each.text for each in answers] == golds(problems)


def test_a_refit_takes_in_what_was_taught_and_forgotten_while_it_ran(shop, service, bank, lesson, said):
    parent = service.download(lesson(bank, [FIRST, THIRD]).address)
    refitted = best.retune(shop, parent)
    lesson(bank, [SECOND])
    forget(service, bank, [THIRD.question])
    with pytest.raises(Conflict, match="must be taught again"):
        publish_refit(service, refitted.derive(layer=2), bank, [], parent, "latest")
    made = publish_refit(service, refitted, bank, [], parent, "latest")
    assert (made.version, made.entries, said(bank, [FIRST, SECOND])) == (5, 18, ["q", "r"])


def test_a_fix_is_made_anew_if_its_tag_went_to_another_layer_meanwhile(shop, service, bank, built, said):
    publish = begun(shop, service, f"{bank}:prod", FIRST, ["prod"])
    moved = service.publish(best.refit(shop, built, best.Plan([2], 1, confirm=False)), bank, tags=["prod"])
    assert publish().manifest.parent == moved.address
    assert (service.manifest(f"{bank}:prod").layer, said(f"{bank}:prod", [FIRST])) == (2, ["q"])


def test_lookalike_questions_keep_their_own_fixes(service, bank, lesson):
    questions = ["What is 1 1/2 + 1?", "What is 11/2 + 1?", "What is 23 + 1?", "What is 2³ + 1?"]
    for question, answer in zip(questions, "qrst", strict=True):
        taught = lesson(bank, [Problem(question, answer)])
        assert taught.published and not taught.replaced
    assert [item.problem for item in service.open(bank).evidence()][-4:] == questions
    assert forget(service, bank, questions[1:2]).manifest.entries == 19


def test_a_fix_says_which_it_replaced_even_one_from_the_meantime(shop, service, bank, lesson):
    later = begun(shop, service, bank, Problem(FIRST.question.lower(), "t"))
    assert lesson(bank, [FIRST]).replaced == []
    assert later().replaced == [Replaced(FIRST.question, "q", "t")]


def test_bad_requests_are_refused_by_name(tiny, service, bank, lesson):
    service.publish(tiny_bank(), f"{bank}-old")
    for address, problems, options, cause in (
        (bank, [FIRST, Problem(FIRST.question.upper(), "z")], {}, "two answers"),
        (bank, [Problem("?", " ")], {}, "needs a question and an answer"),
        (bank, [], {}, "no problems"),
        (bank, [FIRST], {"system_prompt": "Other."}, "its own system prompt"),
        (f"{bank}-old", [FIRST], {}, "rlc tune --recipe best"),
    ):
        with pytest.raises(InvalidInput, match=cause):
            lesson(address, problems, **options)
    with pytest.raises(ModelMismatch):
        teach(tiny_model(seed=1), tiny[1], service, bank, [FIRST])
    assert service.manifest(bank).version == 1


def test_forgetting_needs_no_torch_and_works_on_a_bank_without_skills(service, target, name):
    service.publish(tiny_bank(), name)
    arguments = ["forget", "--bank", name, "--server", target, "--question", "problem 0.3 ✓"]
    code = "import sys; sys.modules['torch'] = None; from rlc_cli.rlc import main; main()"
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=True)
    assert "keep their influence until a refit" in done.stderr and "Older versions hold the evidence" in done.stderr
    assert service.manifest(done.stdout.strip()).entries == 39
