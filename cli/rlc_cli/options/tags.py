"""The options that move tags."""

import click

tags_option = click.option("--tag", "tags", multiple=True, help="Point this tag at the new version. Repeatable.")
drop_fixes_option = click.option(
    "--drop-fixes", is_flag=True, help="Leave out the taught fixes of the version that this one replaces."
)
force_option = click.option(
    "--force", is_flag=True, help="Move the tags even if the bank did worse than the plain model on held-out problems."
)

expect_option = click.option(
    "--expect",
    type=click.IntRange(0, 2**32 - 1),
    metavar="N",
    help="Only if the tag points at version N now; 0 for a tag that does not exist.",
)
