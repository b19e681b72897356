"""One bank of several tasks, against each task's own: `together.py both asdiv=asdiv-test.jsonl banking=...`.

Targets: it keeps 95% of each score, and changes the tokens of 2 everyday answers in 100 at most.
"""

import click
from everyday import count_changed, everyday_answers
from measuring import finish, judge

from rlc_cli.options.grading import Grading
from rlc_cli.options.model import Host, host_options
from rlc_cli.options.place import Place, place_options
from rlc_client import Corrector
from rlc_evaluator.runs import corrector_arm
from rlc_evaluator.sources import load_problems
from rlc_evaluator.tasks import Task


@click.command()
@click.argument("address")
@click.argument("parts", nargs=-1, required=True, metavar="BANK=PROBLEMS...")
@host_options
@place_options
def main(address: str, parts: tuple[str, ...], host: Host, place: Place) -> None:
    decoder = host.load()
    with place.connect() as service:
        bank = service.open(address)
        joint = Corrector.on(decoder, bank, strict=True)
        with host.running(decoder, grading=Grading(Task.stored(bank.manifest))) as runner:
            for name, _, source in (part.partition("=") for part in parts):
                problems, own = load_problems(source).problems, Corrector.on(decoder, service.open(name), strict=True)
                alone, joined = (
                    sum(each.grade.correct for each in runner.run(corrector_arm("bank", corrector), problems))
                    for corrector in (own, joint)
                )
                judge(f"{name}: {joined} right, and {alone} with its own bank; kept", joined / alone, least=0.95)
            plain = everyday_answers(runner, Corrector.on(decoder, None, system_prompt=joint.system_prompt))
            judge("everyday answers that it changes", count_changed(plain, everyday_answers(runner, joint)), most=2)
    finish()


if __name__ == "__main__":
    main()
