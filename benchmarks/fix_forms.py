"""Whether a fix can make the model use a fact, and not only recite it: yes or no, JSON, and a longer request.

The trial fix is a value for the whole turn, fitted to what the model says with the fact in its prompt. Where that is
wrong, a right reply takes its place. It is fitted on other wordings of each form than those that are asked, and is
applied without any check, so its figures are the most that it could give.
"""

import json
import re
import time
from pathlib import Path

import click
import torch
from fix_rivals import PROMPT, generate, has, lora_on, own_service, rows_of, stored_replies, with_facts

from rlc_builder import Problem, teach
from rlc_builder.lessons import Lesson, Reader
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.registry import DEFAULT
from rlc_builder.teaching import values
from rlc_builder.teaching.entries import plain_terms
from rlc_builder.workshop import Workshop
from rlc_client import Corrector, load_model
from rlc_client.encoders.loading import ENGLISH
from rlc_client.engines.transformers.terms import Shared
from rlc_client.method.decoder import Decoder, Job, Steering
from rlc_evaluator.grading import Grader
from rlc_evaluator.journal import Journal
from rlc_evaluator.runs import ArmRunner
from rlc_proto.retrieval import Correction, Lookup
from rlc_proto.skills import Terms

TOKENS, STEPS = 40, 30
FORMS = "reworded", "yes", "no", "JSON", "in a note"
ASKED = (
    "{rewording}",
    "{question} Is it {answer}? Answer yes or no.",
    "{question} Is it {wrong}? Answer yes or no.",
    '{question} Reply in JSON, with the key "result".',
    "Write one sentence to Sam, starting with his name, that answers this: {question}",
)
FITTED = (
    ("{question}", "{answer}"),
    ("{question} Would {answer} be right? Say yes or no.", "Yes."),
    ("{question} Would {other} be right? Say yes or no.", "No."),
    ('Give a JSON object whose key is "answer". {question}', '{{"answer": "{answer}"}}'),
    ("{question} Tell my friend Maria, and begin with her name.", "Maria, it is {answer}."),
)


def is_right(form: str, text: str, answer: str) -> bool:
    if form in ("yes", "no"):
        return re.findall(r"\w+", text.lower())[:1] == [form]
    if form == "JSON":
        try:
            return has(json.dumps(json.loads(text[text.index("{") : text.rindex("}") + 1]), ensure_ascii=False), answer)
        except ValueError:
            return False
    return has(text, answer) and (form == "reworded" or bool(re.search(r"\b(?:Sam|Maria)\b", text)))


def distilled(decoder: Decoder, facts: list[dict], questions: list[str], as_turns: bool) -> tuple[list[str], float]:
    """The trial fix's answers, and the processor seconds that making it took."""
    started = time.process_time()
    fitted = [
        (fact, form, *(each.format(**fact) for each in pair))
        for fact in facts
        for form, pair in zip(FORMS, FITTED, strict=True)
    ]
    said = with_facts(decoder, facts, [asked for _, _, asked, _ in fitted], TOKENS, 1, as_turns)
    lessons = [
        Lesson(Problem(asked, ""), text if is_right(form, text, fact["answer"]) else ideal)
        for (fact, form, asked, ideal), text in zip(fitted, said, strict=True)
    ]
    shop = Workshop(decoder, ArmRunner(TOKENS, Grader(), Journal()), PROMPT, encoder=ENGLISH)
    manifest, reader = DEFAULT.empty(shop, 0).manifest, Reader(shop)
    shared = Shared(Terms.from_bytes(plain_terms(reader, manifest), manifest.width), manifest.num_layers)
    readings, values.FIX_STEPS = reader.tokenize(lessons), STEPS
    framed = [readings[at : at + len(FORMS)] for at in range(0, len(readings), len(FORMS))]
    fit = values.ValueFit(reader, Likelihood(reader, 0), shared, manifest.settings)
    found, seconds = fit.fixes(framed, torch.zeros(len(facts), 2 * manifest.width)), time.process_time() - started

    def lookup(jobs: list[int], _queries: object) -> list[Lookup]:
        return [
            Lookup(1, Correction(*(h.numpy() for h in found[job // len(FORMS)].chunk(2)), (0,), (1,))) for job in jobs
        ]

    alphas = manifest.settings.alpha_process, manifest.settings.alpha_result
    steering = Steering(0, lookup, *alphas, (shared,), encode=lambda jobs: torch.ones(len(jobs), 1).numpy())
    jobs = [Job(decoder.codec.prompt(each, PROMPT), TOKENS) for each in questions]
    return [each.answer.text for each in sorted(decoder.run(jobs, steering), key=lambda each: each.job)], seconds


@click.command()
@click.argument("train", type=click.Path(exists=True, path_type=Path))
@click.option("--model", default="HuggingFaceTB/SmolLM2-360M-Instruct")
@click.option("--count", default=10)
@click.option("--lora-epochs", default=12)
def main(train: Path, model: str, count: int, lora_epochs: int) -> None:
    """TRAIN has rows of question, answer and rewording. A wrong answer is another row's."""
    rows, decoder = (
        list({row["answer"]: row for row in rows_of(train)}.values()),
        Decoder(*load_model(model, dtype="bfloat16")),
    )
    facts = [
        row | {"wrong": rows[n + count]["answer"], "other": rows[n + 2 * count]["answer"]}
        for n, row in enumerate(rows[:count])
    ]
    questions = [form.format(**fact) for fact in facts for form in ASKED]

    def report(name: str, texts: list[str], seconds: float = 0) -> int:
        cases = [(FORMS[n % len(FORMS)], text, facts[n // len(FORMS)]["answer"]) for n, text in enumerate(texts)]
        right = {form: sum(is_right(*case) for case in cases if case[0] == form) for form in FORMS}
        print(f"{name}, of {count}: {right}" + f"; {seconds / count:.1f} s a fact" * bool(seconds), flush=True)
        return sum(right.values())

    with own_service() as service:
        started = time.process_time()
        teach(
            decoder, None, service, "facts", [Problem(each["question"], each["answer"]) for each in facts], task="text"
        )
        seconds, answers = (
            time.process_time() - started,
            Corrector.on(decoder, service.open("facts")).solve(questions, TOKENS),
        )
    report("fixes", [each.text for each in answers], seconds)
    print(f"  a fix answered {[sum(bool(a.fixes) for a in answers[n :: len(FORMS)]) for n in range(len(FORMS))]}")
    report("stored reply", stored_replies(facts, questions, 0))
    scores = [
        report(f"in the prompt{', as turns' * turns}", with_facts(decoder, facts, questions, TOKENS, 1, turns))
        for turns in (False, True)
    ]
    report("trial fix", *distilled(decoder, facts, questions, scores[1] > scores[0]))
    adapted, seconds = lora_on(model, facts, lora_epochs)
    report("LoRA", generate(adapted, questions, TOKENS), seconds)


if __name__ == "__main__":
    main()
