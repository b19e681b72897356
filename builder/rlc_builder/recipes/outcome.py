"""How a bank did on held-out problems against the plain model, as it is noted in a manifest's `origin`."""

from collections.abc import Mapping, Sequence

from rlc_evaluator.statistics import compare, detectable, verdict

_TEXT, _LEAD = "validation", "validation_lead"


def outcome_notes(plain: Sequence[bool], right: Sequence[bool]) -> dict[str, str]:
    """The outcome in words, and how many more problems the bank got right, which may be a negative number."""
    paired = compare(plain, right)
    text = f"{sum(right)} of {len(right)} right, plain {sum(plain)}. {verdict('The bank', paired)}"
    if not (paired.gains or paired.loses):
        text += f" A check of this size can miss a change of up to {100 * detectable(paired, len(right)):.0f} points."
    return {_TEXT: text, _LEAD: str(sum(right) - sum(plain))}


def harm_in(origin: Mapping[str, str]) -> str:
    """The outcome, if the bank got fewer right than the plain model. Otherwise the empty string."""
    return origin.get(_TEXT, "") if origin.get(_LEAD, "").startswith("-") else ""
