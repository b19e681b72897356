"""The console's pages with few and many recorded answers, and what recording costs a host. It fails on a miss."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median

import click
import httpx
import numpy as np
import psutil
from measuring import bank_service, finish, judge, seconds

from rlc_client import BankClient, RecordedAnswer, load_model
from rlc_client.banks.answers import QuestionKey
from rlc_client.encoders import encode
from rlc_client.encoders.loading import ENGLISH

BANK = "demo/any/faq"
FIXES = {
    "How long do I have to return a lamp?": "You can return a lamp within 45 days.",
    "How much does a desk cost?": "A desk costs 120 euros.",
    "Who repairs a chair?": "Our workshop in Leeds repairs chairs.",
}
DRAFT = {"question": "How do I clean a rug?", "answer": "Clean a rug with cold water."}
_FORMS = (
    "How long do I have to return {}?|How much does {} cost?|Who repairs {}?|How do I clean {}?|Can I rent {}?|"
    "Where is {} made?|When will {} be delivered?|Is there a warranty on {}?|How heavy is {}?|Do you assemble {}?"
)
_THINGS = "lamp desk chair rug sofa bed mirror shelf table stool clock vase pillow curtain wardrobe mattress bench crib"
_OPENINGS = "|Hello. |Quick question: |Sorry to bother you. |I ordered last week. |My friend asked me this. "
QUESTIONS = [
    opening + form.format(f"a {thing}")
    for opening, form, thing in product(_OPENINGS.split("|"), _FORMS.split("|"), _THINGS.split())
]


@contextmanager
def running(*arguments: str) -> Iterator[tuple[psutil.Process, httpx.Client]]:
    command = [sys.executable, "-m", "rlc_cli.rlc", *arguments, "--model", "demo", "--bank", "faq:prod"]
    with subprocess.Popen([*command, "--listen", "127.0.0.1:0"], stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().split()[-1].removesuffix("/v1")
            with httpx.Client(base_url=url, timeout=600, trust_env=False, follow_redirects=True) as client:
                yield psutil.Process(process.pid), client
        finally:
            process.terminate()


def teach_fixes(services: list[BankClient]) -> list[str]:
    """Gives each service the same bank, and returns the ids of its fixes."""
    from rlc_builder import FixEdit, list_fixes, teach

    if not services[0].versions(name="faq"):
        edits = [FixEdit(question, answer) for question, answer in FIXES.items()]
        teach(*load_model("demo"), services[0], "faq:prod", edits, tags=["prod"])
        for other in services[1:]:
            other.publish(services[0].download("faq:prod"), tags=["prod"])
    return [fix.id for fix in list_fixes(services[0], "faq:prod")]


def keys_for(count: int) -> np.ndarray:
    """Encoding them all would take minutes, so each is a real question's vector, moved at random to a cosine of 0.9."""
    real, random = encode(ENGLISH, QUESTIONS), np.random.default_rng(0)
    keys = random.standard_normal((count, ENGLISH.width), np.float32) * np.float32(0.48 / ENGLISH.width**0.5)
    keys += real[np.arange(count) * 7 % len(real)]
    return keys / np.linalg.norm(keys, axis=1, keepdims=True)


def fill(service: BankClient, keys: np.ndarray, fixes: list[str]) -> None:
    """No two questions are the same. They span 30 days, a tenth were answered by a fix, and one in 50 is flagged."""
    now, version = time.time(), service.manifest("faq:prod").address
    for start in range(0, len(keys), 1000):
        numbers = range(start, min(start + 1000, len(keys)))
        answers = [
            RecordedAnswer(
                f"chatcmpl-{n}",
                BANK,
                f"{QUESTIONS[n * 7 % len(QUESTIONS)]} Order {n}.",
                "I am sorry, but I do not have that information. Please ask our staff, who will be glad to help you.",
                user=f"user-{n % 997}",
                version=version,
                fixes=(fixes[n % len(fixes)],) * (n % 10 == 0),
                time=now - 29 * 86400 * (1 - n / len(keys)),
            )
            for n in numbers
        ]
        service.answers.record(answers, [QuestionKey(ENGLISH.checksum, keys[n]) for n in numbers])
        for n in numbers[1::50]:
            service.answers.feedback(f"chatcmpl-{n}", rating="bad")


def show(client: httpx.Client, path: str) -> None:
    client.get(path).raise_for_status()


def preview(client: httpx.Client) -> None:
    """From the click to the page with the new answer and what it reaches."""
    key = re.search(r'name="form_key" value="([^"]+)"', client.get("/fixes/new").text)[1]
    page = client.post("/drafts", data={"form_key": key, **DRAFT})
    while "data-poll" in page.text:
        time.sleep(0.1)
        page = client.get(page.url)
    assert "It would answer" in page.text, page.text


def in_turns(calls: list[Callable[[], object]], rounds: int) -> list[float]:
    """Each call's median, in milliseconds, after one round that is not timed."""
    times = [[seconds(call) for call in calls] for _ in range(rounds + 1)][1:]
    return [1000 * median(column) for column in zip(*times, strict=True)]


@click.group()
def main() -> None: ...


@main.command()
@click.option("--sizes", nargs=2, default=(10_000, 100_000))
@click.option("--folder", type=click.Path(path_type=Path), help="Keeps the two data folders for another run.")
def pages(sizes: tuple[int, int], folder: Path | None) -> None:
    """Two services, each with a console of its own, take turns."""
    keys = keys_for(max(sizes))
    with ExitStack() as stack:
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        started = [stack.enter_context(bank_service(data=folder / str(size)))[:2] for size in sizes]
        services = [stack.enter_context(BankClient(target, timeout=600)) for _, target in started]
        fixes = teach_fixes(services)
        for size, service in zip(sizes, services, strict=True):
            if not service.answers.page(BANK, limit=1).answers:
                print(f"recording {size:,} answers took {seconds(partial(fill, service, keys[:size], fixes)):.0f} s")

        texts = QUESTIONS[:180:9]
        queries = [QuestionKey(ENGLISH.checksum, row) for row in encode(ENGLISH, texts)]
        for size, service, (process, _) in zip(sizes, services, started, strict=True):
            shares = []
            for text, query in zip(texts, queries, strict=True):
                nearest = {f"chatcmpl-{n}" for n in np.argsort(-keys[:size] @ query.vector)[:50]}
                shares.append(
                    sum(each.answer.id in nearest for each in service.answers.alike(BANK, [text], [query], 50))
                )
            memory = sum(each.memory_info().rss for each in psutil.Process(process.pid).children()) >> 20
            disk = sum(512 * file.stat().st_blocks for file in (folder / str(size) / "rows").rglob("*")) >> 20
            print(f"{size:,} answers: {disk} MiB on disk and {memory} MiB resident;", end=" ")
            print(f"the index finds {np.mean(shares) / 50:.0%} of the 50 nearest")
        searches = [partial(service.answers.alike, BANK, texts[:1], queries[:1], 50) for service in services]
        print("the index's search alone: {:.1f} and {:.1f} ms".format(*in_turns(searches, 30)))

        consoles = [stack.enter_context(running("console", "--server", target))[1] for _, target in started]
        paths = {
            "Answers, flagged": "/answers",
            "Answers, newest": "/answers?show=newest",
            "Answers, a common word": "/answers?q=lamp",
            "Answers, two common words that never meet": "/answers?q=lamp+desk",
            "Answers, a rare word": "/answers?q=4242",
            "One answer": "/answers/chatcmpl-4242",
            "Fixes": "/fixes",
            "One fix": f"/fixes/{fixes[0]}",
            "A fix's answers": f"/answers?fix={fixes[0]}",
            "Versions": "/versions",
            "Try": "/try",
        }
        timed = {name: in_turns([partial(show, each, path) for each in consoles], 30) for name, path in paths.items()}
        timed["A fix's preview"] = in_turns([partial(preview, each) for each in consoles], 3)
        for name, (few, many) in timed.items():
            judge(f"{name}: {few:.1f} and {many:.1f} ms; their ratio", many / few, most=2)
    finish()


@main.command()
@click.option("--answers", default=100)
@click.option("--tokens", default=16, help="In each answer. The fewer, the more recording weighs.")
def recording(answers: int, tokens: int) -> None:
    """Two hosts, of which one records, answer the same questions in turns. It compares their processor time."""

    def spent(process: psutil.Process) -> np.ndarray:
        """By all threads, and by the busiest, which is the model's."""
        threads = process.threads()
        return np.array([sum(process.cpu_times()[:2]), max(each.user_time + each.system_time for each in threads)])

    def ask(client: httpx.Client, question: str) -> None:
        body = {"model": "demo", "messages": [{"role": "user", "content": question}], "max_tokens": tokens}
        client.post("/v1/chat/completions", json=body).raise_for_status()

    with ExitStack() as stack:
        _, target, _ = stack.enter_context(bank_service())
        teach_fixes([stack.enter_context(BankClient(target))])
        flags = [], ["--record-answers"]
        hosts = [stack.enter_context(running("serve", "--server", target, *each)) for each in flags]
        for question, (_, client) in product(QUESTIONS[:30], hosts):  # until the model's thread is the busiest
            ask(client, question)
        before, waits = [spent(process) for process, _ in hosts], np.zeros((answers, 2))
        for n in range(answers):
            for host in (n % 2, 1 - n % 2):
                waits[n, host] = seconds(partial(ask, hosts[host][1], QUESTIONS[n * 7 % len(QUESTIONS)]))
        time.sleep(2)
        plain, recorded = (spent(process) - start for (process, _), start in zip(hosts, before, strict=True))
        health = hosts[1][1].get("/health").json()
    judge("answers that were not recorded", answers + 30 - health["recorded_answers"], most=0)
    print(f"processor time an answer: {1000 * plain[0] / answers:.0f} and {1000 * recorded[0] / answers:.0f} ms")
    beside = (recorded[0] - recorded[1]) - (plain[0] - plain[1])
    judge("added processor time beside the model's thread, in percent of all", 100 * beside / plain[0], most=2)
    judge(
        "added time to a reply, the median of the pairs, in percent",
        100 * median(waits[:, 1] / waits[:, 0] - 1),
        most=2,
    )
    finish()


if __name__ == "__main__":
    main()
