"""`rlc console`."""

from contextlib import ExitStack, closing, suppress

import click

from rlc_cli.options.listen import bind, url_of
from rlc_cli.options.model import Host, host_options
from rlc_cli.options.place import Place, place_options
from rlc_cli.shell import say
from rlc_proto.address import Address
from rlc_proto.errors import Unauthenticated

_DANGER = "anyone who can reach it could read users' questions and change the bank; give the service --tokens FILE"
_DRAIN_SECONDS = 5


@click.command()
@host_options
@click.option("--bank", "address", required=True, metavar="ADDRESS", help="The bank and the tag that hosts follow.")
@click.option("--listen", default="127.0.0.1:8080", metavar="HOST:PORT", help="Port 0 takes a free one.")
@place_options
def console(host: Host, address: str, listen: str, place: Place) -> None:
    """Run a web app for finding wrong answers and fixing them, until SIGTERM or Ctrl-C.

    If the bank service has tokens, people sign in with them. If it has none, the console listens only on loopback.
    """
    if isinstance((bank := Address.parse(address)).version, int):
        raise click.UsageError(f"{address} is a number, which never moves; give a tag, as in {bank.name}:prod")
    if host.system_prompt is not None:
        raise click.UsageError("the console uses the bank's system prompt, or that of a recorded conversation")
    with ExitStack() as stack:
        connect, private = stack.enter_context(place.locate(copies=True))
        with connect(None) as service:
            try:
                guarded = service.answers.access().guarded and not private
            except Unauthenticated:
                guarded = True
        listener = stack.enter_context(bind(listen, None if guarded else _DANGER))

        import uvicorn

        from rlc_console.app import console_app

        decoder = host.load()
        stack.enter_context(closing(decoder.engine))
        app = stack.enter_context(console_app(bank, decoder, connect, guarded, host.max_new_tokens))
        config = uvicorn.Config(app, log_level="warning", lifespan="off", timeout_graceful_shutdown=_DRAIN_SECONDS)
        listener.listen(config.backlog)
        say(f"the console for {address} is at {url_of(listener)}")
        with suppress(KeyboardInterrupt):  # uvicorn raises the signal again, once it has drained
            uvicorn.Server(config).run([listener])


COMMANDS = (console,)
