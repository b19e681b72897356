"""The version that a command starts from, and the name of the one that it makes."""

import click

bank_option = click.option("--bank", "address", required=True, metavar="ADDRESS", help="The version to start from.")
name_option = click.option("--name", help="Publish under this name. Default: as the next version of the same bank.")
