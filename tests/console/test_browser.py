"""The console in headless Chromium. The service, two hosts and the console are real processes on the demo model.

Each step goes on from where the last one ended. TEST_SECONDS=60 also holds the first fix to the minute.
"""

import os
import shutil
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import openai
import pytest
from playwright.sync_api import expect, sync_playwright

from rlc_client import BankClient, RecordedAnswer
from tests.support.commands import BIN, eventually, server_process
from tests.support.console import secret, write_tokens

QUESTION, RIGHT = "How long do I have to return an item?", "You can return any item within 45 days."
REWORDED, OTHER = "How many days do I have to return an item?", "How long do I have to exchange an item?"
SYSTEM = {"role": "system", "content": "You are the assistant of a shop. Answer in one sentence."}
HOSTILE = '<img src=x onerror="alert(1)"></textarea><script>alert(2)</script>{{ 7 * 7 }}' + "W" * 120
QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
WIDTHS = {"desktop": 1280, "phone": 375}


def start(stack, target, command, token, *flags):
    arguments = command, "--model", "demo", "--bank", "faq:prod", "--server", target, "--max-new-tokens", "32"
    process = subprocess.Popen(
        [BIN / "rlc", *arguments, "--listen", "127.0.0.1:0", *flags],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"RLC_TOKEN": token},
    )
    stack.enter_context(process)
    stack.callback(process.terminate)
    return process


def ask(host, question):
    messages = [SYSTEM, {"role": "user", "content": question}]
    return host.chat.completions.create(model="demo", messages=messages, user="user-1")


def say(hosts, question):
    return [ask(host, question).choices[0].message.content for host in hosts]


class Person:
    """Counts clicks, and holds every page that is looked at to what all pages must do."""

    def __init__(self, page, url):
        self.page, self.url, self.clicks, self.faults = page, url, 0, []
        page.on("dialog", lambda dialog: (self.faults.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.on("console", lambda line: "Security Policy" in line.text and self.faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(url) or self.faults.append(request.url))

    def click(self, role, name, within="body"):
        self.clicks += 1
        self.page.locator(within).get_by_role(role, name=name).first.click()

    def write(self, label, text):
        self.clicks += 1
        self.page.get_by_label(label).first.fill(text)

    def sees(self, text, within="main"):
        expect(self.page.locator(within)).to_contain_text(text, timeout=120_000)

    def look(self, name, path=None):
        if path:
            self.page.goto(self.url + path)
        self.page.wait_for_load_state()
        for device, width in reversed(WIDTHS.items()):
            self.page.set_viewport_size({"width": width, "height": 800})
            assert self.page.evaluate("document.documentElement.scrollWidth") <= width, f"{name} is too wide"
            if folder := os.environ.get("TEST_SCREENSHOTS"):
                self.page.screenshot(path=Path(folder) / f"{name}-{device}.png", full_page=True)
        fields = self.page.locator("textarea, input:not([type=hidden])")
        assert fields.evaluate_all("all => all.every(each => each.labels.length || each.ariaLabel)"), name
        assert not self.faults, name


@pytest.fixture
def shop(demo, tmp_path):
    """(a person at the console, the two hosts, a client of the service). The bank does not exist yet."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH")
    with ExitStack() as stack:
        _, target = stack.enter_context(server_process("--tokens", write_tokens(tmp_path / "tokens.toml")))
        started = [start(stack, target, "serve", secret("reader"), "--follow", "--record-answers") for _ in range(2)]
        *urls, console = (
            each.stdout.readline().split()[-1] for each in [*started, start(stack, target, "console", "")]
        )
        hosts = [stack.enter_context(openai.OpenAI(base_url=url, api_key="none", max_retries=0)) for url in urls]
        browser = stack.enter_context(sync_playwright()).chromium.launch(executable_path=chromium, args=QUIET.split())
        stack.callback(browser.close)
        yield Person(browser.new_page(), console), hosts, stack.enter_context(BankClient(target, token=secret("ann")))


def test_from_a_complaint_to_a_fix_on_both_hosts_and_back(shop):
    for step in (sign_in_by_keyboard, fix_a_wrong_answer, widen_and_narrow, try_it, roll_back, show_hostile_text):
        step(*shop)


def sign_in_by_keyboard(person, _hosts, _service):
    person.look("sign-in", "/")
    person.page.keyboard.type(secret("ann") + "\n")
    person.sees("No answers yet")
    for key in ("Tab", "Tab", "Tab", "Tab", "Enter"):  # past the skip link, the name and Answers
        person.page.keyboard.press(key)
    person.sees("No fixes yet")
    for name in ("answers", "fixes", "versions", "try"):
        person.look(f"empty-{name}", f"/{name}")


def fix_a_wrong_answer(person, hosts, _service):
    for question in (OTHER, "Can I order by phone?", REWORDED, QUESTION):
        ask(hosts[1], question)
    wrong = ask(hosts[0], QUESTION)
    assert "45" not in wrong.choices[0].message.content
    started, person.clicks = time.monotonic(), 0
    hosts[0].post("/feedback", body={"id": wrong.id, "rating": "bad", "comment": "Not so."}, cast_to=object)

    person.click("link", "Answers", "nav[aria-label=Pages]")
    person.click("link", QUESTION)
    person.write("The right answer", RIGHT)
    person.click("button", "Preview the fix")
    person.page.wait_for_url("**/drafts/*")
    person.page.reload()
    person.sees("What the model now says")
    person.sees(QUESTION, "#reached")
    person.click("button", "Publish to prod")
    person.sees("Published as version 1")
    eventually(lambda: say(hosts, QUESTION) == [RIGHT, RIGHT])
    took = time.monotonic() - started
    print(f"from the complaint to the right answer on both hosts: {took:.0f} s and {person.clicks} clicks")
    assert person.clicks <= 6 and took <= float(os.environ.get("TEST_SECONDS", "inf"))  # a busy machine takes longer
    person.sees("It deals with 1 flagged answer")
    person.look("published")


def widen_and_narrow(person, hosts, service):
    """Whatever the fix's checks make of a question, a click overrules them."""
    wrong = ask(hosts[0], "When does the shop open on Saturday?")
    service.answers.feedback(wrong.id, rating="bad", correction="On Saturday the shop opens at 10 am.")
    service.answers.feedback(ask(hosts[1], REWORDED).id, rating="good")
    assert RIGHT not in say(hosts, OTHER)
    person.look("flagged", "/answers")
    person.look("answer", f"/answers/{wrong.id}")
    person.look("answers", "/answers?show=newest")
    person.look("fixes", "/fixes")
    person.sees("ann, ")
    person.click("link", QUESTION)
    person.look("fix")
    person.write("Other ways to ask it", "What is your return window?")
    person.click("button", "Preview the change")
    person.look("working")
    person.sees(OTHER, "#missed")
    person.look("draft")
    person.write("The right answer", "Typed, but not previewed")
    expect(person.page.get_by_role("button", name="Publish to prod")).to_be_disabled()
    person.click("button", f"Make a wording: {OTHER}")
    person.sees(OTHER, "#reached")
    person.click("button", f"Make an exception: {REWORDED}")
    person.sees("Exceptions")
    person.click("button", "Publish to prod")
    person.sees("Published as version 2")
    assert say(hosts, OTHER) == [RIGHT, RIGHT] and RIGHT not in say(hosts, REWORDED)


def try_it(person, _hosts, _service):
    person.click("link", "Try", "nav[aria-label=Pages]")
    person.write("Your message", QUESTION)
    person.page.keyboard.press("Control+Enter")
    person.sees("A fix recognised this question")
    plain, corrected = person.page.locator("#newest .card > .text").all_inner_texts()
    assert "45" in corrected and "45" not in plain
    person.write("Your next message", "Can I order by phone?")
    person.click("button", "Send")
    person.sees("Fix this answer")
    person.look("try")


def roll_back(person, hosts, _service):
    person.look("versions", "/versions")
    person.sees(f"New wording: {OTHER}")
    assert person.page.locator("svg.plot circle").count() and person.page.locator("svg.plot rect.bad").count()
    person.page.get_by_text("Roll back…").click()
    person.look("roll-back")
    person.click("button", "Roll back now")
    person.sees("answer with version 1")
    assert RIGHT not in say(hosts, OTHER)
    person.click("link", "Version 2")
    person.look("version")
    person.click("button", "Promote to prod")
    person.sees("answer with version 2")
    assert say(hosts, OTHER) == [RIGHT, RIGHT]


def show_hostile_text(person, _hosts, service):
    fields = dict.fromkeys(["text", "user", "turned_away", "status"], HOSTILE)
    service.answers.record([RecordedAnswer("hostile", "demo/any/faq", HOSTILE, **fields)])
    service.answers.feedback("hostile", correction=HOSTILE, comment=HOSTILE)
    for name, path in (("list", "/answers"), ("answer", "/answers/hostile")):
        person.look(f"hostile-{name}", path)
        person.sees(HOSTILE)
        assert not person.page.locator("main img, main script").count()
    assert person.page.get_by_label("The right answer").input_value() == HOSTILE
    person.look("missing", "/nowhere")
    person.look("new-fix", "/fixes/new")
