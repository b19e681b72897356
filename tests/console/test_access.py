"""Who may see and change what, and what another site can make a browser do."""

import re

import pytest

from rlc_client import BankClient, RecordedAnswer
from rlc_client.method.decoder import Decoder
from rlc_console.pages import answers, drafts, fixes, trials, versions
from tests.support.commands import dead_port, refusal, run
from tests.support.console import Visitor, guarded_service, hidden, running_console, secret, words
from tests.support.models import tiny_bank

ROUTES = [route.split() for module in (answers, drafts, fixes, trials, versions) for route in module.PAGES]
PATHS = {method: [re.sub(r"\{\w+(:int)?\}", "1", p) for m, p in ROUTES if m == method] for method in ("GET", "POST")}


@pytest.fixture(scope="module")
def guarded(tiny, tmp_path_factory):
    """The console's URL, and a client of its service."""
    with (
        guarded_service(tmp_path_factory.mktemp("guarded")) as target,
        BankClient(target, token=secret("ann")) as service,
        running_console("faq:prod", Decoder(*tiny), target) as url,
    ):
        for _ in range(2):
            service.publish(tiny_bank(layer=1), "faq", tags=["prod"])
        service.answers.record([RecordedAnswer("1", "tiny/any/faq", "A private question")])
        service.answers.record([RecordedAnswer("2", "tiny/any/other", "Of another bank")])
        yield url, service


def test_nothing_is_shown_or_changed_before_signing_in(guarded, monkeypatch):
    monkeypatch.setenv("RLC_TOKEN", secret("ann"))  # the console's own, which no visitor may get to use
    with Visitor(guarded[0]) as stranger:
        assert {stranger.get(path).url.path for path in [*PATHS["GET"], "/", "/nowhere"]} == {"/sign-in"}
        assert {stranger.post(path).status_code for path in PATHS["POST"]} == {403}
        for token in ("", " ", "wrong", "é\n"):
            assert stranger.post("/sign-in", data={"token": token}).status_code == 401
        assert not stranger.cookies


def test_signing_in_leads_back_but_never_away_and_signing_out_ends_the_session(guarded):
    with Visitor(guarded[0]) as person:
        wanted = hidden(person.get("/answers?q=private"), "next")
        page = person.post("/sign-in", data={"token": secret("ann"), "next": wanted})
        assert "A private question" in page.text and page.url.params["q"] == "private"
        cookie = page.history[0].headers["set-cookie"]
        assert "HttpOnly" in cookie and "SameSite=lax" in cookie and secret("ann") not in cookie
        for away in ("//example.invalid", "/\\example.invalid", "https://example.invalid", "/\t/example.invalid"):
            sent = person.post("/sign-in", data={"token": secret("ann"), "next": away}, follow_redirects=False)
            assert sent.headers["location"] == "/"
        kept = dict(person.cookies)
        person.send_form("/sign-out")
        person.cookies.update(kept)
        assert person.get("/answers").url.path == "/sign-in"


def test_a_reading_token_sees_every_page_and_changes_nothing(guarded):
    url, service = guarded
    with Visitor(url, "reader") as reader:
        for path in ("/answers", "/answers/1", "/fixes", "/versions", "/versions/1/1"):
            forms = re.findall(r'method="post" action="([^"]*)"', reader.get(path).raise_for_status().text)
            assert set(forms) <= {"/sign-out", "/try"}
        for path in (path for path in PATHS["POST"] if not path.startswith("/try")):
            page = reader.send_form(path, question="Q", answer="A", live="tiny/1/faq:2")
            assert (page.status_code, "may only read" in page.text) == (403, True), path
        assert "With the bank" in reader.settled(reader.send_form("/try", message="7?")).text
    assert service.manifest("faq:prod").version == 2 and service.answers.get("1").rating == ""


def test_answers_need_their_own_right_and_stay_with_their_bank(guarded):
    with Visitor(guarded[0], "banks-only") as person, Visitor(guarded[0], "ann") as ann:
        assert "can't read answers" in words(person.get("/answers")) and person.get("/versions").status_code == 200
        assert {person.get(path).status_code for path in ("/answers/1", "/answers.csv")} == {403}
        assert person.send_form("/answers/1/delete").status_code == 403
        assert ann.get("/answers/2").status_code == ann.send_form("/answers/2/delete").status_code == 404
        assert "A private question" in ann.get("/answers.csv").text
        trial = ann.settled(ann.send_form("/try", source="1"))
        assert "A private question" in trial.text and person.get(trial.url).status_code == 404


@pytest.mark.parametrize(
    ("headers", "with_key"),
    [
        ({}, False),
        ({"sec-fetch-site": "cross-site"}, True),
        ({"sec-fetch-site": "same-site"}, True),
        ({"origin": "http://127.0.0.1:1"}, True),
        ({"origin": "null"}, True),
    ],
)
def test_a_forged_form_changes_nothing(guarded, headers, with_key):
    url, service = guarded
    with Visitor(url, "ann") as ann:
        form = {"live": "tiny/1/faq:2", "form_key": hidden(ann.get("/try"), "form_key") if with_key else "guess"}
        assert ann.post("/versions/roll-back", data=form, headers=headers).status_code == 403
        assert ann.get("/versions/roll-back", params=form).status_code == 404
    assert service.manifest("faq:prod").version == 2


def test_bad_input_gets_a_page_that_names_the_cause_and_keeps_what_was_typed(guarded):
    with Visitor(guarded[0], "ann") as ann:
        for path, status, cause in (
            ("/answers?after=x", 400, "whole number"),
            ("/answers/gone", 404, "was deleted"),
            ("/versions/1/99", 404, "99"),
            ("/fixes/gone", 404, "no such fix"),
            ("/drafts/gone", 404, "no such draft"),
        ):
            assert ((page := ann.get(path)).status_code, cause in words(page)) == (status, True), words(page)
        page = ann.send_form("/drafts", answer="Long labour")
        assert page.status_code == 400 and "What you typed Long labour" in words(page)
        assert "default-src 'none'" in page.headers["content-security-policy"]


def test_without_tokens_it_answers_only_on_loopback_and_under_its_own_name(tiny, target, name):
    with running_console(f"{name}:prod", Decoder(*tiny), target, guarded=False) as url, Visitor(url) as anyone:
        assert "No answers yet" in anyone.get("/").text
        assert anyone.get("/answers", headers={"host": "example.invalid"}).status_code == 403
        assert anyone.post("/drafts", data={"question": "Q", "answer": "A"}).status_code == 403
    for place in (["--server", target], []):  # a data folder's own service has a token, but nobody to give it to
        done = run("rlc", "console", "--model", "demo", "--bank", "faq:prod", "--listen", "0.0.0.0:0", *place)
        assert "--tokens" in refusal(done)


def test_a_service_without_tokens_signs_nobody_in_and_one_that_is_away_is_named(tiny, target):
    with running_console("faq:prod", Decoder(*tiny), target) as url, Visitor(url) as stranger:
        assert stranger.post("/sign-in", data={"token": "anything"}).status_code == 403
    with dead_port() as nowhere, running_console("faq", Decoder(*tiny), nowhere, False) as url, Visitor(url) as anyone:
        page = anyone.get("/answers")
        assert page.status_code == 503 and f"{nowhere} is unavailable" in words(page)
