"""The flags of the paper's baselines, and the large model that two of them hand steps to."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from rlc_cli.options import bundle
from rlc_cli.options.model import Host
from rlc_cli.options.teacher import Tutor
from rlc_evaluator.arm_names import BASELINES, HANDING, RIVALS, STEERING

if TYPE_CHECKING:
    from rlc_evaluator.baselines.large import LargeModel

ARMS = RIVALS


@dataclass(frozen=True)
class Rivals:
    calibration: str | None = None
    calibration_limit: int = 200
    large_model: str | None = None
    large_url: str | None = None
    fixed: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.large_url and not self.large_model:
            raise click.UsageError("--large-url needs --large-model, the model's name in that API")

    def lacks(self, arm: str) -> str:
        """The flag that this arm can't run without, if it was not given."""
        if arm in STEERING and not self.calibration:
            return "--calibration PROBLEMS"
        return "--large-model MODEL" if arm in HANDING and not self.large_model else ""

    @contextmanager
    def large(self, host: Host, tutor: Tutor, payers: int = 1) -> Iterator["LargeModel"]:
        """A local one loads as `host` does. One behind an API has the limits of `tutor`, and its share of the cost."""
        from rlc_builder.teachers.api import ApiTeacher
        from rlc_evaluator.baselines.large import ApiLarge, LocalLarge

        assert self.large_model
        if not self.large_url:
            yield LocalLarge(dataclasses.replace(host, model=self.large_model).load())
            return
        large = dataclasses.replace(tutor, teacher=self.large_model, teacher_url=self.large_url, teacher_options={})
        with large.hired(payers) as api:
            if not isinstance(api, ApiTeacher):
                raise click.UsageError(f"--large-model {self.large_model} names no model of an API")
            yield ApiLarge(api.chat, self.large_url)


def _settings(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> dict[str, float]:
    settings = {}
    for text in given:
        arm, _, number = (part.strip().lower() for part in text.partition("="))
        try:
            settings[arm] = float(number)
        except ValueError:
            settings[arm] = math.nan
        if arm not in BASELINES or not math.isfinite(settings[arm]):
            raise click.BadParameter(f"{text!r} is not one of {', '.join(BASELINES)} and a number, as in pds=2")
    return settings


rival_options = bundle(
    "rival",
    Rivals,
    click.option(
        "--calibration",
        metavar="PROBLEMS",
        help="Training problems to fit the baselines on, and to choose their settings.",
    ),
    click.option(
        "--calibration-limit",
        type=click.IntRange(1),
        default=Rivals.calibration_limit,
        help="The size of the sample of them that is used.",
    ),
    click.option("--large-model", metavar="MODEL", help="What steer and glimprouter hand steps to."),
    click.option(
        "--large-url",
        metavar="URL",
        help="Its OpenAI-compatible API, with the teacher's limits. Default: load it here.",
    ),
    click.option(
        "--fix",
        "fixed",
        multiple=True,
        callback=_settings,
        metavar="ARM=NUMBER",
        help="The strength of pds or rebalance, or the threshold of steer or glimprouter.",
    ),
)
