"""A bank in conversations that its fit never saw, and on a change of subject.

Targets: at least 95% of its own score in each conversation, and 2 of 100 everyday prompts corrected at most, as a
first turn and after one of its own problems.
"""

import click
from everyday import PROMPTS
from measuring import finish, judge

from rlc_builder.lessons import Frame
from rlc_cli.options.grading import Grading
from rlc_cli.options.model import Host, host_options
from rlc_cli.options.place import Place, place_options
from rlc_cli.options.source import Source, source_options
from rlc_client import Corrector
from rlc_evaluator.runs import corrector_arm
from rlc_evaluator.tasks import task_for_grading

_SHOP = "You are Juniper, the assistant of an online bookshop. Be warm, keep to the point, and don't use emoji."
_SCHOOL = "You support pupils and parents at Hillside School.\nOffice hours: 8 to 4.\nNever share personal details."
_TRAVEL = "I'm going to Athens in March. What should I bring?", "Light layers, a raincoat and good walking shoes."


@click.command()
@click.argument("address")
@host_options
@source_options()
@place_options
def main(address: str, host: Host, source: Source, place: Place) -> None:
    problems, decoder = source.load().problems, host.load()
    with place.connect() as service:
        bank = service.open(address)
        own = Corrector.on(decoder, bank, strict=True)
        with host.running(decoder, grading=Grading(task_for_grading(problems, bank.manifest))) as runner:
            as_built = runner.run(corrector_arm("bank", own), problems)
            # Earlier turns of its own kind are two test problems, with the bank's answers. They are not scored.
            earlier = tuple((each.problem.question, each.answer.text) for each in as_built[:2])
            right = sum(each.grade.correct for each in as_built[2:])
            print(f"as built: {right} of {len(problems) - 2}")
            frames = {
                "another system prompt": Frame(_SHOP),
                "second turn, after small talk": Frame(own.system_prompt, (_TRAVEL,)),
                "third turn, after two problems, under another system prompt": Frame(_SCHOOL, earlier),
            }
            for name, frame in frames.items():
                framed = Corrector.on(decoder, bank, system_prompt=frame.system_prompt, strict=True)
                attempts = runner.run(corrector_arm("bank", framed, frame.messages("")[:-1]), problems[2:])
                score, hits = sum(a.grade.correct for a in attempts), sum(a.answer.interventions > 0 for a in attempts)
                judge(f"{name}: {score} right, {hits} corrected; of its own score", score / right, least=0.95)
        for name, exchanges in (("as a first turn", ()), ("after one of its problems", earlier[:1])):
            chats = [Frame(own.system_prompt, exchanges).messages(prompt) for prompt in PROMPTS]
            answers = own.solve(chats, 1 if bank.manifest.skills else 64)  # with skills, the first token tells
            touched = [prompt for prompt, answer in zip(PROMPTS, answers, strict=True) if answer.interventions]
            judge(f"everyday prompts corrected, {name}", len(touched), most=2)
            print(*(f"  {prompt}\n" for prompt in touched), sep="", end="")
    finish()


if __name__ == "__main__":
    main()
