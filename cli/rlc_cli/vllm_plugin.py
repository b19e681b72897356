"""The entry point that vLLM loads in each of its processes. It does nothing unless RLC_BANK names a bank."""

import atexit
import os
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.options import Decorator

if TYPE_CHECKING:
    from rlc_client.host.versions import BankSource


def register() -> None:
    if os.environ.get("RLC_BANK"):
        try:
            _install.main([], "vllm serve", standalone_mode=False)
        except click.ClickException as error:
            raise SystemExit(f"rlc-bank: {error.format_message()}") from None


def _variable(name: str, **details: Any) -> Decorator:
    """click reads and checks the variable RLC_NAME as it would a flag."""
    variable = f"RLC_{name.upper()}"
    return click.option(f"--{name.replace('_', '-')}", envvar=variable, show_envvar=True, **details)


@click.command()
@_variable("bank")
@_variable("server")
@_variable("data", type=click.Path(path_type=Path))
@_variable("trial")
@_variable("trial_share", type=click.FloatRange(0, 1), default=0.1)
@_variable("strict", type=bool, default=False)
@_variable("deadline", type=click.FloatRange(0, min_open=True))
@_variable("columns", type=click.IntRange(16, 1 << 16))
@click.pass_context
def _install(
    context: click.Context,
    /,
    bank: str,
    server: str | None,
    data: Path | None,
    trial: str | None,
    trial_share: float,
    **options: Any,
) -> None:
    from rlc_cli.options.place import Place, open_version
    from rlc_client.engines.models import short_name
    from rlc_client.engines.vllm.plugin.installing import install
    from rlc_client.engines.vllm.plugin.settings import PluginSettings
    from rlc_client.host.versions import BankSource
    from rlc_proto.address import Address

    @cache
    def source(model: str) -> "BankSource":
        """Only an API server connects, and it stays connected."""
        stack = ExitStack()
        atexit.register(stack.close)
        with context.scope(cleanup=False):
            service = stack.enter_context(Place(server, data).connect())
        follow = not isinstance(Address.parse(bank).version, int)
        return BankSource(partial(open_version, service, bank, follow, short_name(model)), trial, trial_share)

    install(PluginSettings(source, **options))
