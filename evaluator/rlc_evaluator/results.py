"""What `evaluate` returns, and how it is shown."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rlc_evaluator.comparison import Comparison
from rlc_evaluator.promotion import Review
from rlc_evaluator.tasks import Task
from rlc_evaluator.versions import Change
from rlc_proto.manifest import Settings
from rlc_proto.tables import table


@dataclass(frozen=True)
class EvaluationResult:
    """Printed, it is the table of `rlc eval`, and `as_dict` is its `--json`. `review` is that of a promotion."""

    comparison: Comparison
    task: Task
    system_prompt: str
    settings: Settings
    against: Change | None = None
    review: Review | None = None

    @property
    def promoted(self) -> bool:
        return bool(self.review and not self.review.objections)

    @property
    def warnings(self) -> Sequence[str]:
        return self.comparison.warnings

    def as_dict(self) -> dict[str, Any]:
        data = self.comparison.as_dict()
        data |= {"system_prompt": self.system_prompt, "settings": self.settings.model_dump(), "task": str(self.task)}
        if self.against:
            data["against"] = self.against.as_dict()
        return data | (self.review.as_dict() if self.review else {})

    def __str__(self) -> str:
        lines = [_summary(self.comparison), *([f"\n{self.against}"] if self.against else [])]
        if review := self.review:
            if review.change and not (self.against and self.against.old == review.change.old):
                lines.append(f"\n{review.change}")
            refusal = f"Tag {review.tag} stays where it is: {'; '.join(review.objections)}."
            lines += [*review.lines(), f"{review.tag} -> {self.comparison.bank}" if self.promoted else refusal]
        return "\n".join(lines)


def _summary(comparison: Comparison) -> str:
    head = "arm", "right", "accuracy", "difference (95%)", "p", "rescued", "destroyed"
    rows: list[tuple[str, ...]] = [(*head, "tokens", "cut off", "interventions", "bank rate", "seconds")]
    leads = []
    for name in comparison.attempts:
        arm, paired = comparison.summary(name), comparison.paired(name)
        against = ["", "", "", ""]
        if paired:
            low, high = paired.interval
            points = f"{100 * paired.difference:+.1f} ({100 * low:+.1f}, {100 * high:+.1f})"
            against = [points, f"{paired.p_value:.2g}", str(paired.rescued), str(paired.destroyed)]
        costs = f"{arm['tokens']:.0f}", str(arm["cut_off"]), f"{arm['interventions']:.2f}", f"{arm['bank_rate']:.0%}"
        rows.append(
            (
                name,
                f"{arm['correct']}/{arm['total']}",
                f"{arm['accuracy']:.1%}",
                *against,
                *costs,
                f"{arm['seconds']:.0f}",
            )
        )
        if paired and (lead := comparison.paired("bank", name)):
            leads.append(f"bank against {name}: {lead}")
    details = [f"{name}: {text}" for name in comparison.attempts if (text := comparison.details(name))]
    return "\n".join([table(rows), *details, *leads, *([f"\n{comparison.verdict}"] if comparison.verdict else [])])
