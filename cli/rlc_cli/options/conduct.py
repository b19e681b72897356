"""How a host treats its bank: the router, and lookups that are slow or fail."""

import dataclasses
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.options import bundle
from rlc_cli.options.model import Host

if TYPE_CHECKING:
    from rlc_client.banks.bank import Bank
    from rlc_client.method.corrector import Corrector


@dataclasses.dataclass(frozen=True)
class Conduct:
    no_router: bool
    strict: bool
    deadline: float | None

    def corrector(self, host: Host, bank: "Bank | None", **overrides: Any) -> "Corrector":
        from rlc_client.method.corrector import Corrector

        options: dict[str, Any] = {"use_router": not self.no_router, "strict": self.strict, "deadline": self.deadline}
        return Corrector.on(host.load(), bank, system_prompt=host.system_prompt, **options, **overrides)


conduct_options = bundle(
    "conduct",
    Conduct,
    click.option("--no-router", is_flag=True, help="Use the bank whatever its router says."),
    click.option("--strict", is_flag=True, help="Fail when the bank is slow or away, and don't go on uncorrected."),
    click.option(
        "--deadline",
        type=click.FloatRange(0, min_open=True),
        help="Seconds that a lookup may take. Default: 2, or 60 with --strict.",
    ),
)
