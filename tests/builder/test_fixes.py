"""A fix as people edit it, and as it travels. The tiny model's answers are single letters."""

import dataclasses

import grpc
import pytest
import torch

from rlc_builder import FixEdit, Problem, diff_fixes, find_fix, forget, list_fixes, prepare, teach
from rlc_builder.lessons import Lesson
from rlc_builder.releasing.changes import Replaced
from rlc_builder.teachers import Variations
from rlc_builder.teachers.api import parse_list
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.teaching.edits import graft
from rlc_builder.teaching.entries import Drafts
from rlc_builder.teaching.fixing import teach_again
from rlc_builder.teaching.reciting import Reciter
from rlc_client import BankClient, BankNotFound, Conflict, Corrector, InvalidInput, LocalBank
from rlc_client.banks import bank as banks
from rlc_client.banks import compare
from rlc_evaluator.tasks import Task
from rlc_proto.bankfile import read_bank_file
from rlc_proto.numbers import numbers_digest
from rlc_proto.retrieval import ALWAYS
from rlc_proto.sharing import Target
from rlc_proto.v1 import bank_pb2 as pb
from rlc_proto.v1.bank_pb2_grpc import BankServiceStub
from tests.support.fixes import chat
from tests.support.models import workshop
from tests.support.relatives import few_everyday_prompts

GOLD, TOP, LATER = "How much is Gold?", "What does the top tier cost?", "How much was Gold before?"
POOL, TOWELS = "Is the pool open on Sunday?", "Do you provide towels?"
FOLLOW_UP = chat("Tell me about Nordic.", "Hot.", "How much is it?")
START = [FixEdit(GOLD, "q", "gold", [TOP], [LATER]), FixEdit(POOL, "r", "pool"), FixEdit(FOLLOW_UP, "s", "sauna")]
OPTIONS = {"max_new_tokens": 4, "task": "text", "tags": ["prod"]}


@pytest.fixture(scope="module")
def shop(tiny, grader):
    return workshop(tiny, grader, max_new_tokens=4).for_task(Task(("text",)))


@pytest.fixture(scope="module")
def started(shop, target):
    with BankClient(target) as service:
        draft = prepare(
            shop.decoder, None, service, "unpublished", START, by="ann", system_prompt="Be brief.", **OPTIONS
        )
    assert not draft.unfixed and draft.answers == {GOLD: "q", TOP: "q", POOL: "r", "How much is it?": "s"}
    return draft.bank.download()


@pytest.fixture
def bank(service, name, started):
    service.publish(started, name, tags=["prod"])
    return f"{name}:prod"


@pytest.fixture
def edit(shop, service, bank):
    return lambda *edits, call=teach, **more: call(shop.decoder, None, service, bank, edits, **OPTIONS, **more)


@pytest.fixture
def said(shop, service):
    def fixed_answers(address, *questions):
        opened = service.open(address) if isinstance(address, str) else LocalBank(address)
        return [each.text if each.fixes else None for each in Corrector.on(shop.decoder, opened).solve(questions, 4)]

    return fixed_answers


def test_a_fix_is_listed_in_words_and_answers_say_what_became_of_it(tiny, shop, service, bank):
    gold, pool, sauna = list_fixes(service, bank)
    assert (gold.id, gold.answer, gold.wordings, gold.must_miss, gold.changed_by) == (
        "gold",
        "q",
        (GOLD, TOP),
        (LATER,),
        "ann",
    )
    assert (pool.conversation, sauna.conversation) == ([], FOLLOW_UP[:2])
    assert list_fixes(service, bank, "TIER cost") == [gold] == [find_fix(service, bank, TOP.lower())]
    with pytest.raises(BankNotFound, match="no fix with the id or the wording"):
        find_fix(service, bank, LATER)

    corrector, near = Corrector.on(shop.decoder, service.open(bank)), POOL.replace("Sunday", "Friday")
    hit, miss = corrector.solve([TOP, near], 4)
    assert (hit.text, hit.fixes, hit.steps[0].ids) == ("q", ("gold",), (gold.entries[1],))
    assert (miss.fixes, miss.turned_away[0].fix, miss.turned_away[0].check) == ((), "pool", "contrast")
    assert (
        miss.token_ids
        == corrector.with_bank(None).solve([[{"role": "system", "content": "Be brief."}, *chat(near)]], 4)[0].token_ids
    )
    assert not Corrector.on(shop.decoder, service.open(bank), threshold=2).solve([GOLD], 4)[0].fixes
    with corrector.attach() as attached:
        for asked, fixes in ((FOLLOW_UP, ("sauna",)), (chat("Tell me about Roman.", "Hot.", "How much is it?"), ())):
            tiny[0].generate(torch.tensor([shop.decoder.codec.prompt(asked, "Be brief.")]), max_new_tokens=4)
            assert attached.answers[0].fixes == fixes


def test_a_wording_or_an_exception_needs_no_fit_where_the_old_value_holds(service, bank, edit, said, monkeypatch):
    monkeypatch.setattr(Reciter, "fit", None)
    taught = edit(
        FixEdit(id="pool", wordings=["Can I swim on Sunday?"], must_miss=["Is the pool open this Sunday?"]), by="bob"
    )
    assert (taught.replaced, taught.fixes[0].changed_by) == ([], "bob")
    assert said(bank, "can i swim on sunday", "Is the pool open this Sunday?", POOL) == ["r", None, "r"]
    (change,) = diff_fixes(service, bank.replace("prod", "1"), bank)
    assert change.lines() == [
        f"Changed fix pool by bob: {POOL}",
        "  + wording: Can I swim on Sunday?",
        "  + must miss: Is the pool open this Sunday?",
    ]
    assert edit(FixEdit(id="gold", remove=[GOLD, LATER])).fixes[0].wordings == (TOP,)
    assert not edit(FixEdit(TOP, "q")).published


def test_a_new_answer_holds_for_all_wordings_and_names_fixes_with_the_old_one(service, bank, edit, said):
    edit(FixEdit("What is the fee for Gold?", "q", "twin"), FixEdit(TOWELS, "q", "towels"))
    taught = edit(Problem(TOP.upper(), "t"))
    assert taught.replaced == [Replaced(GOLD, "q", "t"), Replaced(TOP, "q", "t")]
    assert [each.id for each in taught.stale] == ["twin"] and taught.fixes[0].must_miss == (LATER,)
    assert said(bank, GOLD, TOP, TOWELS) == ["t", "t", "q"]


def test_bad_edits_are_named_and_the_rest_are_made(service, bank, edit):
    bad = {
        "two answers": [FixEdit(GOLD, "t"), FixEdit(TOP, "u")],
        "there is no fix nothing": [FixEdit(id="nothing", wordings=["Why?"])],
        "is blank": [FixEdit("Where?", "t", wordings=[" "])],
        "an id is": [FixEdit("When?", "t", "a b")],
        "both a wording and": [FixEdit(id="pool", must_miss=[POOL])],
        "no wording;": [FixEdit(id="sauna", remove=["How much is it?"])],
        "--max-new-tokens": [FixEdit("Who?", "far too many tokens")],
    }
    taught = edit(*(each for own in bad.values() for each in own), FixEdit("And who wrote it?", "t"))
    assert [each.question for each in taught.fixed] == ["And who wrote it?"] and "follow-up" in taught.warnings[0]
    assert all(cause in taught.unfixed[each.problem] for cause, own in bad.items() for each in own)
    assert [each.answer for each in list_fixes(service, bank)] == ["q", "r", "s", "t"]
    with pytest.raises(InvalidInput, match="must be a list"):
        FixEdit(GOLD, "q", wordings=TOP)


def test_two_people_editing_one_fix_lose_nothing(service, bank, edit, said):
    stages = []
    wording = edit(
        FixEdit(id="gold", wordings=["Best plan price?"]), call=prepare, on_progress=lambda *s: stages.append(s)
    )
    late = edit(FixEdit(id="pool", must_miss=["Is it warm?"]), call=prepare)
    assert service.manifest(bank).version == 1 and stages[-1][0] == "Checking"
    edit(FixEdit(id="gold", answer="t"))
    assert wording.publish(service).fixes[0].wordings == (GOLD, TOP, "Best plan price?")
    assert said(bank, GOLD, "Best plan price?") == ["t", "t"]
    forget(service, bank, ["pool"], tags=["prod"])
    with pytest.raises(Conflict, match="there is no fix pool"):
        late.publish(service)


def test_a_teachers_wordings_and_near_misses_are_taken_if_they_pass(edit, bank, said):
    class Teacher(ReferenceTeacher):
        def reword(self, problems):
            wordings = "Are towels included for guests?", "Do you provide towels on Monday?", POOL, "Name a volcano."
            return [Variations(wordings, ("Do you sell towels?", "do you provide towels")) for _ in problems]

    (fix,) = edit(Problem(TOWELS, "t"), teacher=Teacher()).fixes
    assert (fix.wordings, fix.must_miss) == ((TOWELS, "Are towels included for guests?"), ("Do you sell towels?",))
    assert said(bank, *fix.wordings, *fix.must_miss) == ["t", "t", None]
    assert (
        parse_list('Sure:\n1. "Why?"\n2) **How so?**\n- Why?')
        == parse_list("Here.\nWhy?\nHow so?")
        == ["Why?", "How so?"]
    )


def test_a_fix_is_forgotten_whole_by_its_id_or_any_wording(service, bank):
    done = forget(service, bank, [TOP, "sauna", "other"], tags=["prod"])
    assert (done.taught, done.unknown, done.manifest.entries) == ([TOP, "sauna"], ["other"], 1)
    assert forget(service, bank, ["pool"]).manifest.format == 3


def test_an_older_host_is_refused_and_no_lookup_gives_an_unchecked_fix(service, target, bank):
    opened = service.open(bank)
    queries, settings = opened.encode([GOLD]), opened.manifest.settings.replace(threshold=ALWAYS)
    assert opened.lookup(queries, settings, [numbers_digest(GOLD)])[0].correction is None
    assert opened.retrieve(queries, questions=[GOLD])[0].ids == (0,)
    with grpc.insecure_channel(target) as channel, pytest.raises(grpc.RpcError, match=r"\(format 4\).*upgrade"):
        BankServiceStub(channel).GetVersion(pb.GetVersionRequest(address=bank, format=3))


def test_a_following_host_fetches_only_the_wordings_that_are_new(shop, service, bank, edit, monkeypatch):
    corrector, fetched, fetch = Corrector.on(shop.decoder, service.open(bank, follow=True)), [], banks.fetch_entries
    edit(Problem(TOWELS, "t"))
    monkeypatch.setattr(banks, "fetch_entries", lambda *given: fetched.extend(given[2]) or fetch(*given))
    assert [each.text for each in corrector.solve([TOWELS, GOLD], 4)] == ["t", "q"] and fetched == [4]


def test_fixes_survive_export_import_share_merge_and_a_refit(shop, service, name, bank, started, edit, said, tmp_path):
    def kept(address):
        found = list_fixes(service, address) if isinstance(address, str) else compare.fixes_of(LocalBank(address))
        return {each.id: dataclasses.replace(each, entries=()) for each in found}

    first = kept(bank)
    service.export_file(bank, tmp_path / "file")
    assert read_bank_file(tmp_path / "file").manifest.format == 4
    imported = service.import_file(tmp_path / "file", f"{name}-copy")
    shared = service.share(bank, Target(model=name, num_layers=imported.num_layers, name=f"{name}-shared"))
    refitted = teach_again(shop, started.derive(started.entries.take([]), {}, skills=[]), started)
    assert kept(imported.address) == kept(shared.address) == kept(refitted) == first
    assert said(refitted, TOP, FOLLOW_UP, LATER) == ["q", "s", None]

    edit(FixEdit(id="gold", answer="t", remove=[TOP]), FixEdit(TOWELS, "u"))
    merged = compare.merge(service, [bank, imported.address], f"{name}-merged")
    assert kept(merged.address) == kept(bank) and said(merged.address, GOLD, POOL) == ["t", "r"]


def test_erased_text_is_gone_and_its_fix_never_reaches_further(service, name, bank, said):
    service.erase(name, [POOL, LATER], force=True)
    assert "Sunday" not in (text := str(service.open(bank).evidence())) and "before" not in text
    assert said(bank, POOL, "Is the pool open on Sundays?", LATER, GOLD) == ["r", None, None, "q"]
    assert forget(service, bank, ["pool"]).manifest.entries == 3


def test_a_released_fix_answers_as_before_until_it_is_upgraded(shop, service, bank, started, edit):
    with few_everyday_prompts():
        (drafts := Drafts(shop, started)).add([Lesson(Problem(TOWELS, "t"), "t")])
        service.publish(graft(started, drafts.taught([0], [])), bank.partition(":")[0], tags=["prod"])

    def ask():
        (answer,) = Corrector.on(shop.decoder, service.open(bank)).solve([TOWELS], 4)
        return answer.text, answer.fixes

    old = find_fix(service, bank, TOWELS)
    assert "--upgrade" in edit(FixEdit(id="gold", must_miss=["Is it Gold?"])).warnings[0]
    assert not old.checked and ask() == ("t", ())
    assert not edit(upgrade=True).warnings and ask() == ("t", (old.id,))
