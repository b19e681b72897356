"""`rlc teach` against its targets and its rivals, judged by generated text, which is right if it holds the gold."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from statistics import median

import click
from fix_check import DESKS
from fix_rivals import generate, has, lora_on, own_service, rows_of, stored_replies, threshold_for, with_facts
from measuring import finish, judge, seconds

from rlc_builder import Problem, list_fixes, teach
from rlc_builder.teachers.api import ApiTeacher
from rlc_builder.teachers.chat import Chat
from rlc_client import BankClient, Corrector, LocalBank, load_model
from rlc_client.folders import cache_folder
from rlc_client.method.decoder import Decoder, Job
from rlc_evaluator.journal import Journal
from rlc_proto.bankfile import read_bank_file

FILE = click.Path(exists=True, path_type=Path)
ROUND, TOKENS, NEAREST = 100, 32, 3
FIELDS = "question", "rewording", "near_miss"


def problems_of(rows: Sequence[dict]) -> list[Problem]:
    return [Problem(row["question"], row["answer"]) for row in rows]


def processor_seconds(call) -> float:
    started = time.process_time()
    call()
    return time.process_time() - started


@click.group()
def main() -> None:
    pass


@main.command()
@click.argument("test", type=FILE)
@click.argument("train", type=FILE)
@click.option("--model", default="demo")
@click.option("--export", type=Path, help="Keep the bank in this file.")
def facts(test: Path, train: Path, model: str, export: Path | None) -> None:
    """All of TEST is taught in rounds. Both files have rows of question, answer, rewording and near_miss."""
    rows, decoder = rows_of(test), Decoder(*load_model(model, dtype="bfloat16"))
    with own_service() as service:
        for start in range(0, len(rows), ROUND):
            started, batch = time.process_time(), problems_of(rows[start : start + ROUND])
            taught = teach(decoder, None, service, "facts", batch, task="text")
            counts = f"{len(taught.fixed)} fixed, {len(taught.already_right)} right already, {len(taught.unfixed)} not"
            print(f"round {start // ROUND + 1}: {counts}, in {time.process_time() - started:.0f} s", flush=True)
        if export:
            service.export_file("facts", export)
        corrector = Corrector.on(decoder, bank := service.open("facts"), strict=True)
        for field, least in (("question", 0.98), ("rewording", 0.92)):
            answers = corrector.solve([row[field] for row in rows], TOKENS)
            texts, fired = [each.text for each in answers], sum(bool(each.fixes) for each in answers)
            right = sum(has(text, row["answer"]) for text, row in zip(texts, rows, strict=True))
            exact = sum(text == row["answer"] for text, row in zip(texts, rows, strict=True))
            judge(
                f"{field}: {right} right, {exact} to the letter, and a fix fired for {fired}",
                right / len(rows),
                least=least,
            )
        fired = sum(bool(bank.fixes.match(row["near_miss"]).fix) for row in rows)
        judge(f"near misses: a fix fired for {fired}", fired / len(rows), most=0.03)
        _costs(decoder, service, rows, rows_of(train))
    finish()


def _score(name: str, rows: Sequence[dict], texts: dict[str, list[str]]) -> int:
    counts = [sum(map(has, texts[field], (row["answer"] for row in rows))) for field in FIELDS]
    print(
        f"{name}, of {len(rows)}: right as taught, reworded; near misses given the taught answer: {counts}", flush=True
    )
    return counts[1]


def _costs(decoder: Decoder, service: BankClient, rows: Sequence[dict], others: Sequence[dict]) -> None:
    """In turns, so that a busy machine slows both sides alike."""
    teach(decoder, None, service, "few", problems_of(rows[:9]), task="text")
    times = {"few": [], "facts": []}
    for problem in problems_of(others[:5]):
        for name, own in times.items():
            own.append(processor_seconds(lambda: teach(decoder, None, service, name, [problem])))  # noqa: B023
    few, many = map(median, times.values())
    judge(
        f"one more fix takes {many:.2f} s in the full bank, and {few:.2f} s in one of nine; ratio", many / few, most=2
    )

    corrector, lookups, tokens = Corrector.on(decoder, service.open("facts"), strict=True), [], []
    for row in rows[:: max(1, len(rows) // 40)]:  # whose texts the check has read too long ago to have kept
        advisor, job = corrector.advisor(), Job(decoder.codec.prompt(row["question"], ""), 8, ignore_eos=True)
        advisor.expect(0, f"Hi! {row['rewording']}")
        steering = advisor.steering
        lookups.append(processor_seconds(lambda: steering.lookup([0], steering.encode([0]))))  # noqa: B023
        (batch := decoder.batch(1)).add(job)
        batch.advance()
        tokens += [processor_seconds(batch.advance) for _ in range(3)]
    lookup, token = 1000 * median(lookups), 1000 * median(tokens)
    judge(f"a lookup with its check takes {lookup:.0f} ms, and a token {token:.0f} ms; ratio", lookup / token, most=2)


@main.command()
@click.argument("test", type=FILE)
@click.argument("train", type=FILE)
@click.option("--model", default="demo")
@click.option("--bank", type=FILE, required=True, help="The file that `facts --export` wrote.")
@click.option("--sample", default=30, help="The first so many facts are asked. LoRA is trained on those alone.")
@click.option("--lora-epochs", default=10)
def rivals(test: Path, train: Path, model: str, bank: Path, sample: int, lora_epochs: int) -> None:
    """The rivals of `facts`. The stored reply's threshold and the prompt's form are chosen on TRAIN."""
    rows, tuning, decoder = rows_of(test), rows_of(train), Decoder(*load_model(model, dtype="bfloat16"))
    asked = {field: [row[field] for row in rows[:sample]] for field in FIELDS}
    threshold = threshold_for(tuning, [row["near_miss"] for row in tuning], 0.03)
    stored = {field: stored_replies(rows, [row[field] for row in rows], threshold) for field in FIELDS}
    print(f"stored replies, from the cosine {threshold:.3f}: {sum(map(bool, stored['near_miss']))} near misses fire")
    for own in (rows, rows[:sample]):
        _score("stored replies", own, stored)
    corrector = Corrector.on(decoder, LocalBank(read_bank_file(bank)))
    _score("fixes", rows[:sample], {f: [a.text for a in corrector.solve(own, TOKENS)] for f, own in asked.items()})
    trials = (
        with_facts(decoder, tuning, [r["rewording"] for r in tuning[:12]], 16, NEAREST, turns) for turns in (0, 1)
    )
    scores = [sum(map(has, texts, (row["answer"] for row in tuning))) for texts in trials]
    as_turns = scores[1] > scores[0]
    texts = {field: with_facts(decoder, rows, own, TOKENS, NEAREST, as_turns) for field, own in asked.items()}
    _score(f"the {NEAREST} nearest facts, {'as turns' if as_turns else 'in the system prompt'}", rows[:sample], texts)
    adapted, took = lora_on(model, rows[:sample], lora_epochs)
    _score(f"LoRA, in {took:.0f} s", rows[:sample], {f: generate(adapted, own, TOKENS) for f, own in asked.items()})


@main.command()
@click.argument("folder", type=FILE)
@click.option("--model", default="HuggingFaceTB/SmolLM2-360M-Instruct")
@click.option("--teacher", help="With it, only the bank is measured, with this teacher's wordings and near misses.")
@click.option("--teacher-url")
@click.option("--lora-epochs", default=15)
def helpdesk(folder: Path, model: str, teacher: str | None, teacher_url: str | None, lora_epochs: int) -> None:
    """FOLDER has facts.jsonl, and asks.jsonl with messages, kind, and should_contain or should_not_contain."""
    rows, asks = rows_of(folder / "facts.jsonl"), rows_of(folder / "asks.jsonl")
    decoder, chats = Decoder(*load_model(model, dtype="bfloat16")), [each["messages"] for each in asks]

    def report(name: str, texts: Sequence[str], fired: Sequence[bool] = ()) -> tuple[int, int]:
        right, total, leaked = Counter(), Counter(each["kind"] for each in asks), Counter()
        for ask, text in zip(asks, texts, strict=True):
            right[ask["kind"]] += all(has(text, each) for each in ask.get("should_contain", ["\0"]))
            leaked[ask["kind"]] += any(has(text, each) for each in ask.get("should_not_contain", ()))
        kinds = ", ".join(f"{kind} {right[kind]}/{total[kind]}" for kind in total if kind not in ("near_miss", "chat"))
        print(f"{name}: {right.total()} right ({kinds}); given a taught fact that is not theirs: {dict(+leaked)}")
        wrongly = Counter(
            ask["kind"] for ask, its in zip(asks, fired, strict=False) if its and "should_not_contain" in ask
        )
        print(f"  fired for: {dict(wrongly)}\n" * bool(fired), end="", flush=True)
        return right.total(), wrongly["near_miss"]

    with own_service() as service, closing(Journal(cache_folder("journals") / "teacher.db")) as replies:
        hired = teacher and ApiTeacher(Chat(teacher, teacher_url, journal=replies, max_tokens=128, concurrency=24))
        took = processor_seconds(lambda: teach(decoder, None, service, "desk", problems_of(rows), teacher=hired))
        made = list_fixes(service, "desk")
        sizes = sum(len(each.wordings) for each in made), sum(len(each.must_miss) for each in made)
        print(f"{len(made)} fixes with {sizes[0]} wordings and {sizes[1]} questions to miss, in {took:.0f} s")
        answers = Corrector.on(decoder, service.open("desk"), strict=True).solve(chats, 48)
    right, fired = report("fixes", [each.text for each in answers], [bool(each.fixes) for each in answers])
    judge("right", right, least=35 if teacher else 30)
    judge("near misses that fire", fired, most=2)
    if not teacher:
        desks = rows_of(DESKS)
        threshold = threshold_for(desks, [each for row in desks for each in row["near_misses"]], 0.2)
        stored = stored_replies(rows, chats, threshold)
        report(f"stored replies, from the cosine {threshold:.3f}", stored, list(map(bool, stored)))
        for count in (len(rows), NEAREST):
            report(f"{count} facts in the system prompt", with_facts(decoder, rows, chats, 48, count, False))
        adapted, took = lora_on(model, rows, lora_epochs)
        report(f"LoRA, in {took:.0f} s", generate(adapted, chats, 48))
    finish()


@main.command()
@click.argument("source", type=FILE)
@click.option("--model", default="demo")
def ten(source: Path, model: str) -> None:
    """The first ten rows of SOURCE, taught to a new bank by the command with default flags and a cold cache."""
    with tempfile.TemporaryDirectory() as folder:
        rows = ({name: row[name] for name in ("question", "answer")} for row in rows_of(source)[:10])
        (file := Path(folder) / "ten.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        (Path(folder) / "models").symlink_to(cache_folder("models"))
        environment = os.environ | {"RLC_CACHE": folder, "RLC_DATA": f"{folder}/data"}

        def timed(*arguments: object) -> float:
            command = [sys.executable, "-m", "rlc_cli.rlc", *arguments, "--model", model]
            before, took = os.times(), seconds(lambda: subprocess.run(command, env=environment, check=True))
            print(f"rlc {arguments[0]}: {took:.1f} s, and {sum(os.times()[2:4]) - sum(before[2:4]):.1f} s of CPU time")
            return took

        start_up, took = (
            timed("solve", "?", "--max-new-tokens", "1"),
            timed("teach", "--bank", "ten", "--problems", file),
        )
    judge(f"seconds, which is {took / start_up:.1f} times a one-token `rlc solve`", took, most=20)
    finish()


if __name__ == "__main__":
    main()
