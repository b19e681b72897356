"""`rlc-bank health`."""

import click

from rlc_cli.shell import json_option, report


@click.command()
@click.option("--server", envvar="RLC_SERVER", show_envvar=True, default="127.0.0.1:50051", metavar="HOST:PORT")
@json_option
def health(server: str, as_json: bool) -> None:
    """Exit with 0 if a service is up and reaches its Qdrant."""
    from rlc_client import BankClient

    with BankClient(server, timeout=5) as service:
        service.check_health()
    report(as_json, {"status": "serving"}, "serving")


COMMANDS = (health,)
