"""Which questions a checked fix answers. The real encoder runs, and no language model."""

import pytest

from rlc_builder import FixEdit, preview
from rlc_client import LocalBank
from rlc_client.encoders.loading import ENGLISH, load_encoder
from rlc_client.fixes import meaning
from rlc_client.fixes.sentences import core_of, is_follow_up, sentences_of
from rlc_client.fixes.words import words_of
from rlc_proto.errors import InvalidInput
from tests.support.fixes import chat, unfitted_bank

FIXES = {
    "gold": FixEdit("How much does the Gold membership cost?", "Gold membership is 49 dollars a month."),
    "silver": FixEdit("How much does the Silver membership cost?", "Silver membership is 29 dollars a month."),
    "pool": FixEdit("Is the pool open on Sunday?", "Yes, from 9 to 5."),
    "desk": FixEdit("When is reception open on weekdays?", "From 6 to 22."),
    "towels": FixEdit("Do you provide towels?", "Yes, at the front desk."),
    "parking": FixEdit("Is parking free for members with a sticker?", "Always."),
    "alerts": FixEdit("How do I enable class alerts?", "In the app."),
    "bus": FixEdit("When does the shuttle from Harbour to Midtown leave?", "At noon."),
    "boss": FixEdit("Does Ann report to Bob?", "No."),
    "cube": FixEdit("What is 2³ + 1?", "9"),
    "power": FixEdit("How many watts are 5 mW?", "0.005"),
    "born": FixEdit("Where was Lena Hartwig born?", "Graz"),
    "freeze": FixEdit("How do I freeze my membership?", "Ask us.", must_miss=["How long can I freeze my membership?"]),
    "lift": FixEdit("健身房的电梯在哪里？", "东门"),  # noqa: RUF001
    "author": FixEdit("And who wrote it?", "Nobody"),
    "sauna": FixEdit(chat("Tell me about the Nordic sauna.", "It is hot.", "How much does it cost?"), "8 dollars."),
    "void": FixEdit(chat("Void invoice 123.", "Are you sure?", "Yes"), "It is void."),
}


@pytest.fixture(scope="module")
def bank():
    return LocalBank(unfitted_bank(FIXES))


@pytest.mark.parametrize(
    ("question", "fix"),
    [
        ("HOW MUCH DOES THE GOLD MEMBERSHIP COST", "gold"),
        ("what's the price of gold membership", "gold"),
        ("Hi there! Quick question: how much does the Silver memebrship cost? Thanks, Dana", "silver"),
        ("Hello Sam,\nI joined last week and love it. Do you provide towels?\nBest regards,\nDana Li", "towels"),
        ("Could you tell me if the pool is open on Sundays, please?", "pool"),
        ("When is reception open on Tuesday?", "desk"),
        ("How can I turn on class alerts?", "alerts"),
        ("When does the shuttle leave to Midtown from Harbour?", "bus"),
        ("What is Lena Hartwig's birthplace?", "born"),
        ("Hi, what is 2³ + 1", "cube"),
        ("How can I freeze my membership?", "freeze"),
        ("And who wrote it?", "author"),
        (chat("Do you provide towels?", "Yes.", "Is the pool open on Sunday?"), "pool"),
        (chat("I'm thinking about the Silver membership.", "Good choice.", "How much does it cost?"), "silver"),
        (chat("How much does the Silver membership cost?", "29 dollars.", "What about Gold?"), "gold"),
        (chat("Is the pool open on Monday?", "Yes.", "And on Sunday?"), "pool"),
        (chat("Tell me about the Nordic sauna.", "Other words.", "How much does it cost?"), "sauna"),
        (chat("Is the Nordic sauna any good?", "It is.", "And how much is it?"), "sauna"),
        (chat("Please void invoice 123", "Really?", "yes"), "void"),
    ],
)
def test_a_fix_reaches_other_ways_to_ask(bank, question, fix):
    assert (found := bank.fixes.match(question)).fix == fix, found.turned_away


@pytest.mark.parametrize(
    ("question", "fix", "check"),
    [
        ("How much does the Platinum membership cost?", "gold", "names"),
        ("how much does the membership cost", "gold", "names"),
        ("Is the pool open on Saturday?", "pool", "contrast"),
        ("When is reception open on Sunday?", "desk", "contrast"),
        ("How do I disable class alerts?", "alerts", "contrast"),
        ("How do I unfreeze my membership?", "freeze", "contrast"),
        ("Is parking free for members without a sticker?", "parking", "negation"),
        ("Why don't you provide towels?", "towels", "negation"),
        ("When does the shuttle from Midtown to Harbour leave?", "bus", "order"),
        ("Does Bob report to Ann?", "boss", "order"),
        ("What is 23 + 1?", "cube", "numbers"),
        ("What is 2³ - 1?", "cube", "numbers"),
        ("How many watts are 5 MW?", "power", "names"),
        ("When was Lena Hartwig born?", "born", "question word"),
        ("Is the library open on Sunday?", "pool", "meaning"),
        ("健身房的厕所在哪里？", "lift", "rare words"),  # noqa: RUF001
        ("How long can I freeze my membership?", "freeze", "exception"),
        ("for how long could i freeze a membership", "freeze", "exception"),
        ("Do you provide towels? Is the pool open on Sunday?", "towels", "two questions"),
        ("Do you provide towels, and is the pool open on Sunday?", "pool", "two questions"),
        ("Do you provide towels? Who founded the company?", "towels", "two questions"),
        ("How much do the Gold and Silver memberships cost?", "gold", "names"),
        (chat("Name a play.", "Hamlet", "And who wrote it?"), "author", "conversation"),
        (chat("Tell me about the Turkish sauna.", "It is hot.", "How much does it cost?"), "sauna", "conversation"),
        ("How much does it cost?", "sauna", "conversation"),
        (chat("Void invoice 124.", "Are you sure?", "Yes"), "void", "conversation"),
        (chat("Print invoice 123.", "Are you sure?", "Yes"), "void", "conversation"),
    ],
)
def test_a_near_miss_is_turned_away_by_a_named_check(bank, question, fix, check):
    found = bank.fixes.match(question)
    assert (found.fix, found.correction) == ("", None)
    assert {each.fix: each.check for each in found.turned_away}.get(fix) == check, found.turned_away


@pytest.mark.parametrize(
    "question",
    [
        chat("How many guests can I bring with Silver?", "Two.", "What about the Gold membership?"),
        chat("Compare Gold and Silver for me.", "Well.", "How much does it cost?"),
        "I don't have a sticker. Is parking free for members?",
        "Translate into French: Do you provide towels?",
        "Do you provide towels? " * 400,
        "I am a member. Do you provide towels? " + "Thanks for " + "for " * 120 + "what?" + " Who won?",
        "I want to freeze my membership. Where is the nearest chemist?",
        "?",
        "\ud83d \x00 \u202e",
    ],
)
def test_what_cant_be_told_is_left_to_the_model(bank, question):
    assert bank.fixes.match(question).fix == ""


def test_two_fixes_that_fit_equally_leave_it_to_the_model():
    twins = {
        "a": FixEdit("Where can I find the lockers?", "Upstairs."),
        "b": FixEdit("Where do I find the lockers?", "Downstairs."),
    }
    fixes = LocalBank(unfitted_bank(twins)).fixes
    assert fixes.match("where do I find the lockers?").fix == "b"
    assert [each.check for each in fixes.match("Where would I find the lockers?").turned_away] == ["two fixes"] * 2


def test_without_its_text_a_fix_answers_only_its_very_wording():
    contents = unfitted_bank(FIXES)
    fixes = LocalBank(contents.derive(type(contents.entries)(**{**vars(contents.entries), "evidence": ()}))).fixes
    asked = "Hello! do you provide towels?", "Are towels provided?", FIXES["void"].question, "Yes"
    assert [bool(fixes.match(each).fix) for each in asked] == [True, False, True, False]


def test_an_encoder_without_weights_lets_only_small_words_and_synonyms_differ(monkeypatch):
    monkeypatch.setattr(meaning, "_fitted_weights", dict)
    judge, wording = meaning.Judge(load_encoder(ENGLISH)), words_of("How do I enable class alerts?")
    asked = "How can we activate class alerts?", "How do I enable class reminders?"
    assert [not judge.compare(words_of(each), wording, wording).objection for each in asked] == [True, False]


def test_a_message_is_taken_apart():
    assert core_of("Good morning team, I was wondering if you ship to Oslo? Many thanks!") == "you ship to Oslo?"
    assert core_of("Hello!") == "Hello!"
    parts = sentences_of("I met Dr. Li at St. Mary's, what is her room? And when is she in?")
    assert [each.asks for each in parts] == [False, True, True]
    asked = "And in winter?", "How much is it?", "Yes", "Is it possible to pay by card?", "Hello"
    assert list(map(is_follow_up, asked)) == [True, True, True, False, False]


def test_a_preview_tells_what_an_edit_would_reach_and_checks_only_the_nearest(bank):
    asked = [
        "Do you provide padlocks?",
        "Are towels provided?",
        "Name a volcano.",
        "Do I bring something to dry off with?",
    ]
    before = {each.index: (each.reached, each.check) for each in preview(bank, "towels", asked)}
    assert (before[0], before[1]) == ((False, "meaning"), (True, "")) and 2 not in before
    edit = FixEdit(id="towels", wordings=asked[3:], must_miss=asked[1:2])
    after = {each.index: (each.reached, each.check) for each in preview(bank, edit, asked, bank.encode(asked))}
    assert (after[1], after[3]) == ((False, "exception"), (True, ""))
    assert [each.index for each in preview(None, FIXES["towels"], asked, limit=1)] == [1]
    with pytest.raises(InvalidInput, match="there is no fix nothing"):
        preview(bank, "nothing", asked)
    with pytest.raises(InvalidInput, match="keys must be"):
        preview(bank, "towels", asked, bank.encode(asked[:1]))
