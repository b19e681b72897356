"""`rlc playground`: a service, a host and the console on the demo's bank, with some traffic to look at."""

import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import click

from rlc_cli.commands.demo_parts import HOST, NAME, TAG, TRAIN, build_bank, listening, post, running, running_service
from rlc_cli.shell import note, say
from rlc_proto.errors import BankNotFound, InvalidInput, RlcError

_ADDRESS = f"{NAME}:{TAG}"
_PROBLEMS = 12
_SHOP = "You are the assistant of a shop for school supplies. Answer in one sentence."
_SHOP_QUESTIONS = {
    "Can I order by phone?": None,
    "When does the shop open on Sunday?": None,
    "What time does the shop open on Saturday?": None,
    "When does the shop open on Saturday?": "On Saturday the shop opens at 10 am.",
    "How long do I have to exchange an item?": None,
    "hi, how long do i have to return an item": None,
    "How many days do I have to send something back?": None,
    "How long do I have to return an item?": "You can return any item within 45 days.",
}
"""The model can't know the answers. Where there is one here, the asker sends it as a correction."""


@click.command()
@click.option(
    "--ports",
    type=click.IntRange(0, 65535),
    nargs=3,
    default=(50051, 8000, 8080),
    help="Of the service, the host and the console. 0 takes a free one.",
)
@click.option(
    "--folder",
    type=click.Path(path_type=Path, file_okay=False),
    help="For its bank and answers, which the next start finds again. Default: playground/ in RLC_CACHE.",
)
@click.option("--train", type=click.IntRange(8), default=TRAIN, help="Problems to build from, at the first start.")
def playground(ports: tuple[int, int, int], folder: Path | None, train: int) -> None:
    """Run a service, a host and the console on the demo's bank, with some made-up traffic, until Ctrl-C.

    It has a folder of its own and leaves your banks alone.
    """
    from rlc_client import BankClient
    from rlc_client.folders import cache_folder

    for port in ports:
        _check_free(port)
    with ExitStack() as stack:
        target = stack.enter_context(running_service(folder or cache_folder("playground"), ports[0]))
        service = stack.enter_context(BankClient(target))
        note(f"[1/3] The bank service is listening on {target}")
        try:
            service.manifest(_ADDRESS)
        except BankNotFound:
            note(f"[2/3] Building a bank for SmolLM2-135M from {train} generated word problems, this first time only")
            _build(train, target)
        else:
            note("[2/3] The bank of the last start is still there")
        note("[3/3] Starting a host and the console")
        common = "--model", "demo", "--bank", _ADDRESS, "--server", target, "--listen"
        commands = {
            "the host": ("serve", "--follow", "--record-answers", *common, f"127.0.0.1:{ports[1]}"),
            "the console": ("console", *common, f"127.0.0.1:{ports[2]}"),
        }
        processes = {
            name: stack.enter_context(running("rlc_cli.rlc", *command, stdout=subprocess.PIPE))
            for name, command in commands.items()
        }
        host, console = (listening(process, name) for name, process in processes.items())
        if not service.answers.page(_ADDRESS, limit=1).answers:
            note(f"      Asking the host {_PROBLEMS + len(_SHOP_QUESTIONS)} made-up questions, and rating its answers")
            _send_traffic(host)
        say(f"\nThe service is at {target}, with the bank {_ADDRESS}.")
        say(f"The host speaks OpenAI's API at {host}")
        say("Open a flagged answer, preview its fix, and publish it. Ctrl-C stops all three.")
        say(f"\nOpen the console: {console}")
        with suppress(KeyboardInterrupt):
            while not (ended := [name for name, process in processes.items() if process.poll() is not None]):
                time.sleep(0.2)
            raise RlcError(f"{ended[0]} has stopped")


def _check_free(port: int) -> None:
    """Before minutes go into the build."""
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        raise InvalidInput(f"port {port} is in use; stop what listens there, or give --ports 0 0 0") from None


def _build(train: int, target: str) -> None:
    from rlc_evaluator.generated import generate_problems

    build_bank(HOST.load(), generate_problems(train, 0), target)


def _send_traffic(url: str) -> None:
    """Word problems, which are rated by their grades, and then a shop's questions."""
    from rlc_evaluator.generated import generate_problems
    from rlc_evaluator.grading import Grader

    def ask(number: int, question: str, *system: dict[str, str]) -> Any:
        messages = [*system, {"role": "user", "content": question}]
        body = {"model": "demo", "messages": messages, "max_tokens": 64, "user": f"user-{number % 5 + 1}"}
        return post(url, "chat/completions", body)

    problems, system = generate_problems(_PROBLEMS, 1), {"role": "system", "content": _SHOP}
    with ThreadPoolExecutor(_PROBLEMS) as pool, Grader() as grader:
        solved = pool.map(ask, range(_PROBLEMS), [each.question for each in problems])
        for problem, reply in zip(problems, solved, strict=True):
            right = grader.grade(reply["choices"][0]["message"]["content"], problem.answer).correct
            feedback = {"rating": "good"} if right else {"rating": "bad", "correction": problem.solution}
            post(url, "feedback", {"id": reply["id"], **feedback})
        served = pool.map(ask, range(len(_SHOP_QUESTIONS)), _SHOP_QUESTIONS, [system] * len(_SHOP_QUESTIONS))
        for correction, reply in zip(_SHOP_QUESTIONS.values(), served, strict=True):
            if correction:
                post(url, "feedback", {"id": reply["id"], "rating": "bad", "correction": correction})


COMMANDS = (playground,)
