"""A large model behind an OpenAI-compatible API, as the teacher. It is never shown the gold answer."""

import re
from collections.abc import Sequence

from rlc_builder.teachers import Consultation, Guidance
from rlc_builder.teachers.chat import Chat
from rlc_evaluator.problems import Problem

_ADVISE = """\
A small model is solving the problem below one step at a time, and is unsure of its latest step. Work the problem
privately, as far as you need to judge that step. Then coach the model to write this one step again.

Name the exact calculation or rule to use. Keep its approach unless the approach can't succeed. If the step is
sound, say so and restate it. Don't solve the rest, and don't reveal the final answer.

<problem>
{question}
</problem>
<accepted_steps>
{prefix}
</accepted_steps>
<latest_step>
{candidate}
</latest_step>
<your_earlier_advice_on_this_step>
{earlier}
</your_earlier_advice_on_this_step>

Reply in three labelled lines and nothing else:
DIAGNOSIS: what is wrong with the step, in a sentence
NEXT_STEP: what the step should do
AVOID: the mistake it is most likely to make"""

_SOLVE = """\
Write a worked solution for a small model to imitate. Use as few steps as the problem needs, one short calculation
or deduction in each, with a blank line between steps and no headings. Make the last step exactly:
The answer is \\boxed{{...}}.

<problem>
{question}
</problem>"""

_LABEL = re.compile(
    r"^[\s>#*_\[\d.)-]*(diagnosis|next[\\_ -]*step(?:[\\_ -]*guidance)?|(?:must[\\_ -]*)?avoid)"
    r"(?:[*_ ]*[:\]][*_:]*|[*_ ]*$)",
    re.IGNORECASE | re.MULTILINE,
)


class ApiTeacher:
    def __init__(self, chat: Chat) -> None:
        self.name = chat.model
        self.chat = chat

    def check(self, problems: Sequence[Problem]) -> None:
        """It needs only the questions."""

    def tally(self) -> dict[str, float | None]:
        return self.chat.spending.tally()

    def advise(self, consultations: Sequence[Consultation]) -> list[Guidance | None]:
        prompts = [
            _ADVISE.format(
                question=each.problem.transcript,
                prefix=each.prefix.strip() or "none",
                candidate=each.candidate.strip(),
                earlier="\n\n".join(map(str, each.earlier)) or "none",
            )
            for each in consultations
        ]
        advice = [parse_guidance(reply.text, reply.tokens) for reply in self.chat.complete(prompts)]
        self.chat.spending.unusable += advice.count(None)
        return advice

    def solve(self, problems: Sequence[Problem]) -> list[str | None]:
        replies = self.chat.complete([_SOLVE.format(question=problem.transcript) for problem in problems])
        solutions = [reply.text or None for reply in replies]
        self.chat.spending.unusable += solutions.count(None)
        return solutions


def parse_guidance(text: str, tokens: int = 0) -> Guidance | None:
    """Labels may come in bold, as headings or in brackets. A reply without any is taken whole as the next step."""
    before, *labelled = _LABEL.split(text)
    said = {"diagnosis": "", "next": "", "avoid": ""}
    for label, body in zip(labelled[::2], labelled[1::2], strict=True):
        said[next(name for name in said if name in label.lower())] = body.strip()
    next_step = said["next"] if labelled else before.strip()
    return Guidance(said["diagnosis"], next_step, said["avoid"], tokens) if next_step else None
