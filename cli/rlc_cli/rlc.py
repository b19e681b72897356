"""`rlc`: builds, evaluates and uses banks with a model."""

import click

from rlc_cli import commands, shell


@click.group("rlc", context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="rlc-bank")
def group() -> None:
    """Reusable Latent Correction: build a bank for a frozen model, test whether it helps, and use it.

    An ADDRESS is MODEL/LAYER/NAME[:VERSION], or NAME[:VERSION] for the layer that was tagged last.
    """


shell.add_commands(group, commands)


def main() -> None:
    shell.run(group)


if __name__ == "__main__":
    main()
