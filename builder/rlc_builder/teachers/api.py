"""A large model behind an OpenAI-compatible API, as the teacher. It is never shown the gold answer."""

import re
from collections.abc import Sequence

from rlc_builder.teachers import Consultation, Guidance, Variations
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

_WORDINGS, _NEAR_MISSES = 6, 4
_REWORD = f"""\
Write {_WORDINGS} other ways in which different people might ask the question below. Use other words where you can, some
formal and some casual. Each must have the very same answer, and keep all names and numbers.

<question>
{{question}}
</question>

Reply with a numbered list of the questions, one on each line, and nothing else."""

_MISLEAD = f"""\
Write {_NEAR_MISSES} questions that look like the one below, but ask about something else and so have another answer.
Change just one thing in each, such as the product, the action, the place or the kind of person.

<question>
{{question}}
</question>

Reply with a numbered list of the questions, one on each line, and nothing else."""

_ITEM = re.compile(r"^\s*(?:\d{1,2}[.)]|[-*\u2022])\s+(.+)$", re.MULTILINE)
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

    def reword(self, problems: Sequence[Problem]) -> list[Variations]:
        prompts = [prompt.format(question=each.question) for each in problems for prompt in (_REWORD, _MISLEAD)]
        lists = [parse_list(reply.text) for reply in self.chat.complete(prompts)]
        self.chat.spending.unusable += lists.count([])
        pairs = zip(lists[::2], lists[1::2], strict=True)
        return [Variations(same[:_WORDINGS], others[:_NEAR_MISSES]) for same, others in pairs]


def parse_list(text: str) -> list[str]:
    """The items of a numbered or bulleted list, without bold or quotes around them. In other text, each question."""
    items = _ITEM.findall(text) or [line for line in text.splitlines() if line.rstrip('"* ').endswith("?")]
    bare = (re.sub(r'^(\*\*|")(.*)\1$', r"\2", item.strip()).strip() for item in items)
    return list(dict.fromkeys(filter(None, bare)))


def parse_guidance(text: str, tokens: int = 0) -> Guidance | None:
    """Labels may come in bold, as headings or in brackets. A reply without any is taken whole as the next step."""
    before, *labelled = _LABEL.split(text)
    said = {"diagnosis": "", "next": "", "avoid": ""}
    for label, body in zip(labelled[::2], labelled[1::2], strict=True):
        said[next(name for name in said if name in label.lower())] = body.strip()
    next_step = said["next"] if labelled else before.strip()
    return Guidance(said["diagnosis"], next_step, said["avoid"], tokens) if next_step else None
