"""Lessons that are conversations: fitted as a host sees them, kept in the evidence, and taught in their own scope."""

import pytest

from rlc_builder.lessons import Frame, Lesson, Reader, lessons_in, unknown_to
from rlc_builder.recipes import fitted
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.teaching.scopes import with_scopes
from rlc_builder.teaching.teach import teach
from rlc_builder.transfer import methods
from rlc_client import Conversation, Corrector, LocalBank
from rlc_client.encoders import encode
from rlc_client.encoders.loading import ENGLISH
from rlc_client.method.tool_calls import Call, write_reply
from rlc_evaluator.problems import Problem
from rlc_evaluator.tasks import Task
from rlc_proto.bankfile import read_bank_file, write_bank_file
from tests.support.banks import same_content
from tests.support.models import tiny_model, workshop
from tests.support.relatives import few_everyday_prompts, named, other_tokenizer

TOOLS = [{"name": "sky"}]
CITIES = "Oslo", "Lima", "Cairo", "Dublin", "Tokyo", "Perth", "Quito", "Riga"


def chat(*texts, system=None):
    turns = [{"role": ("user", "assistant")[at % 2], "content": text} for at, text in enumerate(texts)]
    return [{"role": "system", "content": system}] * bool(system) + turns


def logged(city):
    """The call, and the reply after its result."""
    call, asked = Call("sky", {"city": city}), chat(f"What is the weather in {city}?")
    later = [{"role": "assistant", "tool_calls": [call.as_dict("1")]}, {"role": "tool", "content": f"Sunny in {city}"}]
    return [
        Problem.of(Conversation(asked, TOOLS), write_reply("", [call])),
        Problem.of(Conversation(asked + later, TOOLS), "It is sunny."),
    ]


PROBLEMS = [problem for city in CITIES for problem in logged(city)]


@pytest.fixture(scope="module", autouse=True)
def quick():
    with few_everyday_prompts():
        yield


@pytest.fixture(scope="module")
def shop(tiny, grader):
    return workshop(tiny, grader, max_new_tokens=4).for_task(Task.of(PROBLEMS))


def test_a_lesson_has_the_tokens_that_a_host_makes_whatever_its_frame(shop):
    lessons = [Lesson(each, each.answer) for each in PROBLEMS[:2]]
    corrector = Corrector.on(shop.decoder, None, system_prompt=shop.system_prompt)
    for reading in Reader(shop).tokenize(lessons, [Frame("Rhyme.", (("Hi", "Ho"),))] * 2):
        problem = reading.lesson.problem
        job = corrector.job(list(problem.conversation), 1, shop.system_prompt, {"tools": TOOLS})
        assert reading.ids == [*job.context, *shop.decoder.codec.turn(problem.answer)]


def test_calls_and_words_are_one_skill_whose_evidence_gives_the_lessons_back(shop, grader, tmp_path):
    lessons = fitted.teacher_lessons(shop, PROBLEMS, ReferenceTeacher())
    bank = fitted.fit_bank(shop, lessons, fitted.Plan(epochs=1, confirm=False), {})
    assert [skill.task for skill in bank.manifest.skills] == ["tool"]
    write_bank_file(tmp_path / "bank", bank.manifest, bank.parts())
    stored = read_bank_file(tmp_path / "bank")
    assert same_content(stored, bank)
    assert [(each.problem, each.text) for each in lessons_in(stored.entries.evidence)] == [
        (each, each.answer) for each in PROBLEMS
    ]
    other = Problem.of(chat("Hi", "Ho", PROBLEMS[0].question), "Ask later.")
    assert unknown_to(stored, [*PROBLEMS, other]) == [other]
    (answer,) = Corrector.on(shop.decoder, LocalBank(stored)).solve([PROBLEMS[1].asked], 1)
    assert PROBLEMS[answer.steps[0].ids[0]] == PROBLEMS[1]
    model = named(tiny_model(seed=1, hidden_size=48, num_hidden_layers=4), "wide")
    replayed = methods.replay(workshop((model, other_tokenizer()), grader), stored.derive(name="sky", version=1)).bank
    assert [each.problem for each in lessons_in(replayed.entries.evidence)] == PROBLEMS


def test_a_result_is_near_other_results_and_far_from_the_turn_that_asked():
    asking, result, other = encode(ENGLISH, [each.question for each in (*PROBLEMS[:2], PROBLEMS[3])])
    assert abs(asking @ result) < 0.25 < 0.5 < result @ other


@pytest.mark.parametrize(
    ("asked", "answer", "bound"),
    [
        (chat("Void invoice 12.", "Sure?", "Yes"), "Done.", True),
        (chat("When do you open in summer?", "At 8.", "And what of the winter months?"), "At 9.", True),
        (chat("My locker is 412.", "Noted.", "Which locker do I have?"), "412", True),
        (chat("cheese", system="Translate into French."), "fromage", True),
        (PROBLEMS[1].asked, "It is sunny.", True),
        (chat("Hi", "Ho", "Which floor is payroll on?", system="Be kind."), "The third", False),
        (chat("Payroll?", system="The bank's own."), "The third", False),
        (PROBLEMS[0].asked, PROBLEMS[0].answer, False),
    ],
)
def test_a_fix_is_tied_to_its_conversation_only_if_its_turn_leans_on_that(asked, answer, bound):
    (lesson,) = with_scopes([Lesson(Problem.of(asked, answer), answer)], "The bank's own.")
    assert bool(lesson.scope) is bound


def test_fixes_for_one_follow_up_each_hold_in_their_own_conversation(shop, service, name):
    zoo, lido, shed = (chat(f"Is the {place} open?", "Yes", "And later?") for place in ("zoo", "lido", "shed"))

    def taught(*pairs):
        problems = [Problem.of(*pair) for pair in pairs]
        return teach(shop.decoder, None, service, name, problems, task="label", max_new_tokens=4)

    assert len(taught((zoo, "q"), (lido, "r")).fixed) == 2
    assert [(each.old_answer, each.new_answer) for each in taught((lido, "s")).replaced] == [("r", "s")]
    reworded = [zoo[0], {"role": "assistant", "content": "It is."}, zoo[2]]
    answers = Corrector.on(shop.decoder, service.open(name)).solve([zoo, lido, reworded, shed, "And later?"], 4)
    assert [each.text for each in answers[:2]] == ["q", "s"]
    assert [bool(each.interventions) for each in answers] == [True, True, True, False, False]
