"""Whether five taught examples of a generated family carry over to new problems of it, in a bank of nothing else."""

import random
from collections.abc import Sequence

import click
from fix_rivals import own_service, stored_replies
from measuring import finish, judge

from rlc_builder import teach
from rlc_cli.options.model import Host
from rlc_client import Corrector
from rlc_evaluator.generated import FAMILIES
from rlc_evaluator.runs import corrector_arm
from rlc_evaluator.statistics import compare

EXAMPLES = 5


@click.command()
@click.argument("names", nargs=-1, required=True, type=click.Choice(list(FAMILIES)))
@click.option("--model", default="demo")
@click.option("--count", default=30, help="How many new problems are asked.")
def main(names: Sequence[str], model: str, count: int) -> None:
    host = Host(model, dtype="bfloat16", max_new_tokens=96)
    with own_service() as service, host.running(decoder := host.load()) as runner:
        for name in names:
            rng = random.Random(0)
            problems = list({each.question: each for each in (FAMILIES[name](rng) for _ in range(200))}.values())
            examples, new = problems[:EXAMPLES], problems[EXAMPLES : EXAMPLES + count]
            taught = teach(decoder, None, service, name, examples, max_new_tokens=runner.max_new_tokens)
            before, after = (
                [each.grade.correct for each in runner.run(corrector_arm(name, Corrector.on(decoder, bank)), new)]
                for bank in (None, service.open(name))
            )
            stored = stored_replies([each.as_row() for each in examples], [each.question for each in new], 0)
            copied = sum(text == each.answer for text, each in zip(stored, new, strict=True))
            print(f"{name}: {len(taught.fixed)} fixed, with {taught.patterns} patterns")
            print(f"  of {len(new)} new: {sum(before)} right before, {sum(after)} after, {copied} by a stored reply")
            judge(f"  a significant gain; {compare(before, after)}", compare(before, after).gains, least=1)
    finish()


if __name__ == "__main__":
    main()
