"""Drafts, fixes and versions, also when two people work at once."""

import threading
from types import SimpleNamespace

import pytest

from rlc_builder import list_fixes
from rlc_client import BankClient, RecordedAnswer, ServiceUnavailable
from rlc_client.engines.models import model_name
from rlc_client.method.decoder import Decoder
from rlc_console import drafts
from rlc_console.bank import BankView
from rlc_proto.address import Address
from tests.support.commands import eventually
from tests.support.console import Visitor, guarded_service, hidden, running_console, secret, words
from tests.support.models import tiny_bank

QUESTION = "When does the shop open on Saturday?"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with guarded_service(tmp_path_factory.mktemp("guarded")) as target:
        yield target


@pytest.fixture
def desk(tiny, guarded, name):
    """Two people at the console of a bank that does not exist yet."""
    with (
        BankClient(guarded, token=secret("ann")) as service,
        running_console(f"{name}:prod", Decoder(*tiny), guarded) as url,
        Visitor(url, "ann") as ann,
        Visitor(url, "bob") as bob,
    ):
        yield SimpleNamespace(service=service, ann=ann, bob=bob, fixes=lambda: list_fixes(service, f"{name}:prod"))


def test_two_people_who_edit_one_fix_lose_nothing(desk, name):
    ann, bob = desk.ann, desk.bob
    assert "Published as version 1" in ann.publish(ann.draft(question=QUESTION, answer="x")).text
    (fix,) = desk.fixes()
    opened = {"fix": fix.id, "seen": fix.answer}
    hers = ann.draft(**opened, answer="y", wordings="Saturday hours?")
    his = bob.draft(**opened, answer=fix.answer, exceptions="When does the bank open on Saturday?")
    rival = bob.draft(**opened, answer="z")
    assert "Published as version 2" in ann.publish(hers).text
    assert hidden(his := bob.publish(his), "seen") == "y" and "Published" not in his.text  # he sees her answer first
    assert "Published as version 3" in bob.publish(his).text
    (now,) = desk.fixes()
    assert (now.answer, now.wordings, len(now.must_miss)) == ("y", (QUESTION, "Saturday hours?"), 1)

    stopped = bob.publish(rival)
    assert "has given this question another answer" in words(stopped) and desk.fixes() == [now]
    assert bob.send_form(f"{rival.url.path}/publish", revision=hidden(rival, "revision")).status_code == 409
    assert ann.send_form(f"/fixes/{fix.id}/remove", changed_at="before").status_code == 409
    bob.publish(stopped)
    (now,) = desk.fixes()
    assert (now.answer, now.changed_by, now.wordings) == ("z", "bob", (QUESTION, "Saturday hours?"))
    assert "Its answer was: y It is now: z" in words(ann.get("/versions"))

    late = bob.draft(fix=fix.id, seen=now.answer, answer=now.answer, remove="Saturday hours?")
    ann.send_form(f"/fixes/{fix.id}/remove", changed_at=now.changed_at).raise_for_status()
    assert "has removed this fix" in words(bob.publish(late)) and desk.fixes() == []
    live = desk.service.manifest(f"{name}:prod")
    assert bob.send_form("/versions/roll-back", live=live.parent).status_code == 409
    assert bob.send_form(f"/versions/{live.layer}/1/promote", live=live.parent).status_code == 409
    bob.send_form("/versions/roll-back", live=live.address)
    assert desk.fixes() == [now]


def test_work_shows_its_progress_outlasts_the_page_and_says_why_it_failed(desk, monkeypatch):
    go_on, ann = threading.Event(), desk.ann

    def failing(*_, on_progress, **__):
        on_progress("fitting", 1, 4)
        go_on.wait(60)
        raise ServiceUnavailable("the bank service went away")

    with monkeypatch.context() as patch:
        patch.setattr(drafts, "prepare", failing)
        page = ann.send_form("/drafts", question=QUESTION, answer="x")
        eventually(lambda: 'aria-label="Fitting" value="1" max="4"' in ann.get(page.url).text)
        assert page.url.path in ann.get("/fixes").text and page.url.path not in desk.bob.get("/fixes").text
        assert ann.send_form(f"{page.url.path}/publish", revision=1).status_code == 409
        go_on.set()
        assert "The preview failed. The bank service went away." in words(failed := ann.settled(page))
    assert "\nx</textarea>" in failed.text
    assert "What the model now says" in ann.settled(ann.send_form(page.url.path)).text
    ann.send_form(f"{page.url.path}/discard")
    assert page.url.path not in ann.get("/fixes").text


def test_a_recorded_question_joins_a_fix_and_an_old_preview_is_made_again(desk, tiny, name, monkeypatch):
    monkeypatch.setattr(drafts, "_MOST_PREVIEWS", 1)
    ann, other = desk.ann, RecordedAnswer(name, f"{model_name(tiny[0])}/any/{name}", "Do you sell any pencils?")
    desk.service.answers.record([other])
    desk.service.answers.feedback(name, rating="bad")
    old = ann.draft(question="Where can I park?", answer="y")
    ann.publish(ann.draft(question=QUESTION, answer="x"))
    assert "no longer kept" in ann.get(old.url).text
    (fix,) = desk.fixes()
    assert f"Add it to the fix for: {QUESTION}" in ann.get(f"/answers/{name}?q=saturday").text
    draft = ann.draft(source=name, fix=fix.id, wordings="Mistyped", **{"as": "wording"})
    assert "1 flagged answer" in words(ann.publish(ann.settled(ann.send_form(draft.url.path, drop="Mistyped"))))
    assert desk.fixes()[0].wordings == (QUESTION, other.question) and desk.service.answers.get(name).resolved
    assert "Published" in ann.publish(ann.settled(ann.send_form(old.url.path))).text and len(desk.fixes()) == 2


def test_answers_are_flagged_dealt_with_paged_and_deleted(desk, tiny, name):
    ann, bank = desk.ann, f"{model_name(tiny[0])}/any/{name}"
    given = [RecordedAnswer(f"cmpl-{name}-{n}x", bank, f"Question {n}", user=f"u{n % 2}") for n in range(102)]
    desk.service.answers.record(given)
    first, path = ann.get("/answers"), f"/answers/{given[0].id}"
    assert path not in first.text and "Older answers" in first.text
    assert ann.get("/answers", params={"q": given[0].id}).url.path == path
    ann.send_form(f"{path}/mark", **{"as": "wrong"})
    assert ann.get("/answers").text.count('class="row"') == 1
    ann.send_form(f"{path}/mark")
    assert "Nothing is flagged" in ann.get("/answers?show=flagged").text
    ann.send_form(f"/answers/{given[1].id}/delete")
    ann.send_form(f"{path}/delete", all="yes")
    assert [each.user for each in desk.service.answers.all(bank)] == ["u1"] * 50


def test_versions_are_paged_newest_first_across_gaps_and_layers(service, name):
    for layer in (2, *[1] * 9):
        service.publish(tiny_bank(layer=layer, entries=2), name)
    for number in (4, 5, 6, 7):
        service.delete(f"tiny/1/{name}:{number}")
    bank = BankView(service, Address(name), "tiny")
    pages = [[each.version for each in bank.versions(1, before, 3)] for before in (10, 3)]
    assert (bank.layers(), pages) == ([1, 2], [[9, 8, 3], [2, 1]])
