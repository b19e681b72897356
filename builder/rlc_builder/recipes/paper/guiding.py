"""Writing a step again under the teacher's private note."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from rlc_builder.teachers import Guidance
from rlc_builder.workshop import Workshop
from rlc_client.method.conversation import Conversation, Question, as_messages, tools_of
from rlc_client.method.decoder import Job, Outcome
from rlc_proto.manifest import Manifest

# Before the steps, it is in the user's turn: small models follow it there about twice as often as inside their own.
_NOTE = "{question}\n\nA private hint for your next step. Use it, but do not mention it.\n{guidance}"
_LAST_NOTE = "A private hint for the next step:\n{guidance}\n\n"


class Rewrite(NamedTuple):
    question: Question
    accepted: Sequence[int]
    guidance: Guidance


def noted_prompt(shop: Workshop, question: Question, guidance: Guidance | str) -> list[int]:
    *earlier, newest = as_messages(question)
    noted = {**newest, "content": _NOTE.format(question=newest["content"], guidance=guidance)}
    return shop.decoder.codec.prompt(Conversation([*earlier, noted], tools_of(question)), shop.system_prompt)


def guided_context(shop: Workshop, question: Question, accepted: Sequence[int], guidance: Guidance | str) -> list[int]:
    if shop.guidance == "before":
        return [*noted_prompt(shop, question, guidance), *accepted]
    codec = shop.decoder.codec
    return [*codec.prompt(question, shop.system_prompt), *accepted, *codec.encode(_LAST_NOTE.format(guidance=guidance))]


def guidance_of(manifest: Manifest) -> Literal["before", "after"]:
    """Where the note was when this version was built."""
    return "after" if manifest.origin.get("guidance") == "after" else "before"


def regenerate(shop: Workshop, rewrites: Sequence[Rewrite], record: Sequence[int] = ()) -> list[Outcome | None]:
    """One step for each, after its accepted tokens and within what they leave of the budget.

    None where the note does not fit in the model's context.
    """
    jobs = []
    for question, accepted, guidance in rewrites:
        context = guided_context(shop, question, accepted, guidance)
        jobs.append(Job(context, shop.runner.max_new_tokens - len(accepted), max_steps=1))
    fitting = [number for number, job in enumerate(jobs) if len(job.context) < shop.decoder.context_limit]
    done = {fitting[each.job]: each for each in shop.decoder.run([jobs[n] for n in fitting], record=record)}
    return [done.get(number) for number in range(len(jobs))]
