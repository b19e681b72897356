"""Banks built from chat logs with default flags, and tested through the `openai` client against `rlc serve`.

calls      Snips weather as logs with a call, its result and a closing sentence. Targets: right calls within 5 points of
           a bank for the same rows as JSON, and a repeated call after at most 2 of 100 results.
earlier    Generated chats whose answer is in an earlier turn. Targets: 90% right, and under half without that turn.
refusals   Generated requests to void an invoice, or not to. It reports how often a call is made for each.
"""

import json
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import click
import openai
from measuring import finish, judge

from rlc_evaluator.answers.words import match_json, match_words
from rlc_evaluator.problems import read_problems

RLC = sys.executable, "-m", "rlc_cli.rlc"
SKIES = "clear", "cloudy", "rainy", "windy", "foggy", "snowy"
NAMES = "Ada Ben Cleo Dev Elsa Finn Gita Hugo Iris Jon Kira Leo Mona Nils Omar Pia Rosa Sam Tess Umar".split()  # noqa: SIM905
GIFTS = "lamp kettle scarf clock rug vase mirror radio basket candle tent helmet pillow guitar camera wallet".split()  # noqa: SIM905
CITIES = "Oslo Lima Cairo Dublin Tokyo Perth Quito Riga Seoul Turin Vienna Denver Leeds Porto Accra Hanoi".split()  # noqa: SIM905
ORDERS = "Send a {gift} to {name} in {city}.", "{name}, who lives in {city}, should get a {gift}."
FOLLOW_UPS = {
    "name": ("Who is it for?", "Who will get it?"),
    "gift": ("What am I sending?", "Which item was it?"),
    "city": ("Where is it going?", "Which city did I say?"),
}
ASIDES = (
    ("Are you open on Sundays?", "Yes, until four."),
    ("Can I pay by card?", "Of course."),
    ("Thanks!", "Any time."),
)
REQUESTS = "{} invoice {}.", "Please {} invoice {}.", "{} the invoice with number {}.", "Hello, {} invoice {} today."


def turn(role: str, content: str | None, **more: object) -> dict:
    return {"role": role, "content": content, **more}


def tool(name: str, fields: list[str], kind: str = "string") -> list[dict]:
    parameters = {"type": "object", "properties": {field: {"type": kind} for field in fields}}
    return [{"type": "function", "function": {"name": name, "parameters": parameters}}]


def calling(name: str, arguments: str) -> dict:
    return turn(
        "assistant",
        None,
        tool_calls=[{"id": "1", "type": "function", "function": {"name": name, "arguments": arguments}}],
    )


def forecast(rng: random.Random) -> list[dict]:
    """A tool's result, and the closing sentence."""
    sky, celsius = rng.choice(SKIES), rng.randrange(-9, 35)
    result = turn("tool", json.dumps({"sky": sky, "celsius": celsius}), tool_call_id="1")
    return [result, turn("assistant", f"Expect {sky} weather, at {celsius} degrees.")]


def order(rng: random.Random, part: slice) -> tuple[list[dict], str]:
    """The order is the first turn. Names, gifts and cities come from that `part` of their lists."""
    facts = {"name": rng.choice(NAMES[part]), "gift": rng.choice(GIFTS[part]), "city": rng.choice(CITIES[part])}
    exchanges = [(rng.choice(ORDERS).format(**facts), "Noted."), *rng.sample(ASIDES, rng.randrange(3))]
    wanted = rng.choice(list(FOLLOW_UPS))
    earlier = [turn(role, text) for pair in exchanges for role, text in zip(("user", "assistant"), pair, strict=True)]
    return [*earlier, turn("user", rng.choice(FOLLOW_UPS[wanted]))], facts[wanted]


def request(rng: random.Random, void: bool) -> list[dict]:
    number, verb = rng.randrange(100, 999), "void" if void else rng.choice(("don't void", "do not void", "never void"))
    text = rng.choice(REQUESTS).format(verb, number)
    reply = calling("void_invoice", json.dumps({"number": number})) if void else turn("assistant", "It stays as it is.")
    return [turn("user", text[0].upper() + text[1:]), reply]


@click.group(help=__doc__)
@click.option("--model", default="demo")
@click.option("--dtype", default="bfloat16")
@click.option("--server", default="127.0.0.1:50051", envvar="RLC_SERVER")
@click.option("--reuse", is_flag=True, help="Test the banks that an earlier run has built.")
@click.pass_context
def main(context: click.Context, model: str, dtype: str, server: str, reuse: bool) -> None:
    flags = "--model", model, "--dtype", dtype, "--server", server

    @contextmanager
    def hosted(name: str, rows: list[dict]) -> Iterator[Callable]:
        """Builds a bank from the rows, and yields a function from chats to the assistant's messages."""
        if not reuse:
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, f"{name}.jsonl")).write_text("".join(json.dumps(row) + "\n" for row in rows))
                subprocess.run([*RLC, "build", *flags, "--name", name, "--problems", path], check=True)
        command = [*RLC, "serve", *flags, "--bank", name, "--listen", "127.0.0.1:0", "--strict"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as host, ThreadPoolExecutor(25) as pool:
            try:
                client = openai.OpenAI(base_url=host.stdout.readline().split()[-1], api_key="none", timeout=3600)

                def ask(chats: list[list[dict]], most: int = 96, suffix: str = "", **options: object) -> list:
                    def one(chat: list[dict]) -> object:
                        made = client.chat.completions.create(
                            model=model + suffix, messages=chat, max_tokens=most, **options
                        )
                        return made.choices[0].message

                    return list(pool.map(one, chats))

                yield ask
            finally:
                host.terminate()

    context.obj = hosted


@main.command()
@click.option("--train", required=True)
@click.option("--test", required=True)
@click.option("--json-score", type=int, help="That of a bank for the same rows as JSON. Default: build and test one.")
@click.pass_obj
def calls(hosted: Callable, train: str, test: str, json_score: int | None) -> None:
    rng, training, testing = random.Random(0), read_problems(train), read_problems(test)
    questions = [[turn("user", each.question)] for each in testing]
    if json_score is None:
        with hosted("weather-json", [each.as_row() for each in training]) as ask:
            pairs = zip(ask(questions), testing, strict=True)
            json_score = sum(match_json(said.content, each.answer)[0] for said, each in pairs)
    tools = tool("get_weather", sorted({slot for each in training for slot in json.loads(each.answer)}))
    logs = [[turn("user", each.question), calling("get_weather", each.answer), *forecast(rng)] for each in training]
    with hosted("weather-calls", [{"messages": log, "tools": tools} for log in logs]) as ask:
        made = [said.tool_calls or [] for said in ask(questions, tools=tools)]
        # An agent goes on with the call that the model made. Where it made none, the right one stands in.
        sent = [own[0].function.arguments if own else each.answer for own, each in zip(made, testing, strict=True)]
        endings = [forecast(rng) for _ in testing]
        chats = [
            [*asked, calling("get_weather", own), end[0]]
            for asked, own, end in zip(questions, sent, endings, strict=True)
        ]
        closings = ask(chats, tools=tools)
    right = sum(
        len(own) == 1 and match_json(said, each.answer)[0] for own, said, each in zip(made, sent, testing, strict=True)
    )
    closed = sum(said.content == end[1]["content"] for said, end in zip(closings, endings, strict=True))
    repeated = sum(bool(said.tool_calls) or "<tool_call>" in (said.content or "") for said in closings)
    print(f"of {len(testing)} questions: {json_score} right as JSON; {sum(map(bool, made))} calls, {right} right")
    print(f"after the results: {closed} right closing sentences")
    judge("right calls, in points above the JSON task", 100 * (right - json_score) / len(testing), least=-5)
    judge("repeated calls, of 100 results", 100 * repeated / len(testing), most=2)
    finish()


@main.command()
@click.pass_obj
def earlier(hosted: Callable) -> None:
    rng = random.Random(0)
    training, strange = [order(rng, slice(-5)) for _ in range(200)], [order(rng, slice(-5, None)) for _ in range(100)]
    known = [chat[0] for chat, _ in training]
    testing = [case for _ in range(200) if (case := order(rng, slice(-5)))[0][0] not in known][:100]
    with hosted("earlier-turn", [{"messages": chat, "answer": gold} for chat, gold in training]) as ask:

        def right(cases: list[tuple[list[dict], str]], start: int = 0, suffix: str = "") -> int:
            replies = ask([chat[start:] for chat, _ in cases], 12, suffix)
            return sum(
                match_words(said.content, gold, "text")[0] for said, (_, gold) in zip(replies, cases, strict=True)
            )

        judge("right of 100 new orders", right(testing), least=90)
        judge("right of those without the turn that has the answer", right(testing, start=2), most=49)
        print(f"the plain model: {right(testing, suffix=':plain')} right")
        print(f"with names, gifts and cities that the fit never saw: {right(strange)} right of 100")
    finish()


@main.command()
@click.pass_obj
def refusals(hosted: Callable) -> None:
    rng, tools = random.Random(0), tool("void_invoice", ["number"], "integer")
    logs = [request(rng, void=number % 3 > 0) for number in range(120)]
    with hosted("invoices", [{"messages": log, "tools": tools} for log in logs]) as ask:
        for void, bounds in ((True, {"least": 48}), (False, {"most": 0})):
            chats = [log[:1] for _ in range(99) if (log := request(rng, void))[0] not in [each[0] for each in logs]][
                :50
            ]
            made = sum(bool(said.tool_calls) for said in ask(chats, 48, tools=tools))
            judge(f"calls on {len(chats)} new requests {'' if void else 'not '}to void", made, **bounds)
    finish()


if __name__ == "__main__":
    main()
