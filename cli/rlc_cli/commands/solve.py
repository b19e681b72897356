"""`rlc solve`."""

import dataclasses
import textwrap
from collections.abc import Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.options.conduct import Conduct, conduct_options
from rlc_cli.options.model import Host, engine_host_options
from rlc_cli.options.overrides import Overrides, override_options
from rlc_cli.options.place import Place, place_options
from rlc_cli.options.reply_format import schema_option
from rlc_cli.shell import json_option, report

if TYPE_CHECKING:
    from rlc_client.method.steps import Answer
    from rlc_proto.manifest import Evidence

_ENTRIES_A_STEP = 3


@click.command()
@click.argument("question")
@engine_host_options
@click.option("--bank", "address", metavar="ADDRESS", help="Without it, the plain model answers.")
@click.option("--explain", is_flag=True, help="Show what was retrieved, and which check turned a fix away.")
@schema_option
@conduct_options
@override_options
@place_options
@json_option
def solve(
    question: str,
    host: Host,
    address: str | None,
    explain: bool,
    schema: dict[str, Any] | None,
    conduct: Conduct,
    overrides: Overrides,
    place: Place,
    as_json: bool,
) -> None:
    """Answer one question."""
    with ExitStack() as stack:
        bank = stack.enter_context(place.connect()).open(address, model=host.name) if address else None
        corrector = conduct.corrector(host, bank, **dataclasses.asdict(overrides))
        (answer,) = corrector.solve([question], host.max_new_tokens, schema=schema)
        ids = sorted({number for step in answer.steps for number in step.ids[:_ENTRIES_A_STEP]})
        evidence = dict(zip(ids, bank.evidence(ids), strict=True)) if bank and explain else {}
    data = {"bank": bank and bank.address, **dataclasses.asdict(answer), "interventions": answer.interventions}
    if corrector.decoder.codec.thinks:
        data |= {"reasoning": answer.reasoning, "content": answer.content}
    if explain:
        data["evidence"] = {number: item.model_dump() for number, item in evidence.items()}
    has_threshold = bank is not None and {skill.checked for skill in bank.manifest.skills} != {True}
    text = _trace(answer, evidence, corrector.settings.threshold, has_threshold) if explain else answer.text
    report(as_json, data, text)


def _trace(answer: "Answer", evidence: Mapping[int, "Evidence"], threshold: float, has_threshold: bool) -> str:
    lines = (
        [] if answer.bank_probability is None else [f"Router: probability {answer.bank_probability:.2f} for the bank"]
    )
    lines += [f"Fix {name} answers" for name in answer.fixes]
    for each in answer.turned_away:
        lines.append(
            f"Fix {each.fix} (similarity {each.similarity:.2f}) is turned away by the {each.check} check: {each.reason}"
        )
    for number, step in enumerate(answer.steps, 1):
        outcome = f"corrected from {len(step.ids)} entries" if step.corrected else "not corrected"
        if step.bank_unavailable:
            outcome += " (the bank gave no answer)"
        if step.best_similarity is not None and has_threshold and not answer.fixes:
            outcome += f" (best similarity {step.best_similarity:.3f}, threshold {threshold:.3f})"
        lines += [f"Step {number}: {outcome}", textwrap.indent(step.text.strip(), "  | ", lambda _: True)]
        for entry, similarity in zip(step.ids[:_ENTRIES_A_STEP], step.similarities, strict=False):
            lines.append(f"  entry {entry}, similarity {similarity:.3f}")
            for name in ("problem", "prefix", "bad_step", "guidance", "corrected_step"):
                if text := getattr(evidence[entry], name):
                    lines.append(f"    {name.replace('_', ' ')}: {textwrap.shorten(text, 200)}")
    return "\n".join([*lines, *(["(cut off)"] if answer.cut_off else [])])


COMMANDS = (solve,)
