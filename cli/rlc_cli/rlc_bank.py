"""`rlc-bank`: runs the service and manages its banks. It needs no torch."""

import click

from rlc_cli import bank_commands, shell


@click.group("rlc-bank", context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="rlc-bank")
def group() -> None:
    """Serve and manage banks.

    An ADDRESS is MODEL/LAYER/NAME[:VERSION], or NAME[:VERSION] for the layer that was tagged last.
    """


shell.add_commands(group, bank_commands)


def main() -> None:
    shell.run(group)


if __name__ == "__main__":
    main()
