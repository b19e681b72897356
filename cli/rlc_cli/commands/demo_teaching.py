"""The end of `rlc demo`: a mistake is fixed for two running hosts, and the fix is undone."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rlc_cli.commands.demo_parts import TAG, post

if TYPE_CHECKING:
    from rlc_client import BankClient
    from rlc_client.method.decoder import Decoder
    from rlc_evaluator.problems import Problem


def fix_and_undo(
    decoder: "Decoder", service: "BankClient", address: str, urls: Sequence[str], problem: "Problem"
) -> tuple[list[dict[str, Any]], str]:
    """What the hosts at `urls`, which follow `address`, answer at each stage: as data, and as text."""
    from rlc_builder import forget, teach
    from rlc_evaluator.grading import Grader

    stages: list[dict[str, Any]] = []
    with Grader() as grader:

        def ask_all(stage: str) -> None:
            replies = [_ask(url, problem.question) for url in urls]
            grades = [grader.grade(text, problem.answer) for text, _ in replies]
            answers = [{"answer": each.extracted, "correct": each.correct} for each in grades]
            stages.append({"stage": stage, "versions": [version for _, version in replies], "hosts": answers})

        ask_all("as built")
        if teach(decoder, None, service, address, [problem], tags=[TAG]).published:
            ask_all("rlc teach")
            forget(service, address, [problem.question], tags=[TAG])
            ask_all("rlc forget")
    lines = [f"One mistake, fixed for running hosts and undone: {problem.question} (Answer: {problem.answer})"]
    for each in stages:
        said = (f"{host['answer']} ({'right' if host['correct'] else 'wrong'})" for host in each["hosts"])
        lines.append(f"  {each['stage']:<10}  version {each['versions'][0].rpartition(':')[2]}: {' and '.join(said)}")
    return stages, "\n".join(lines + ["  rlc teach published nothing"] * (len(stages) == 1))


def _ask(url: str, question: str) -> tuple[str, str]:
    """(the answer, the version that corrected it)."""
    body = {"model": "demo", "messages": [{"role": "user", "content": question}]}
    (choice,) = post(url, "chat/completions", body)["choices"]
    return choice["message"]["content"], choice["rlc"]["bank"]
