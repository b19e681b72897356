"""`rlc serve`."""

import dataclasses
import ipaddress
import socket
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from urllib.parse import urlsplit

import click

from rlc_cli.options.conduct import Conduct, conduct_options
from rlc_cli.options.model import Host, engine_host_options
from rlc_cli.options.overrides import Overrides, override_options
from rlc_cli.options.place import Place, place_options
from rlc_cli.shell import say
from rlc_proto.errors import InvalidInput

_DRAIN_SECONDS = 25


@click.command()
@engine_host_options
@click.option("--bank", "address", metavar="ADDRESS", help="Without it, the plain model answers.")
@click.option("--follow", is_flag=True, help="Move with the bank's tag, between answers.")
@click.option("--listen", default="127.0.0.1:8000", metavar="HOST:PORT", help="Port 0 takes a free one.")
@click.option("--api-key", envvar="RLC_API_KEY", show_envvar=True, help="The key that callers must send.")
@click.option("--allow-anonymous", is_flag=True, help="Listen beyond loopback without a key.")
@click.option("--max-requests", type=click.IntRange(1), default=256, help="Answers under way or waiting.")
@click.option("--max-prompt-tokens", type=click.IntRange(1), default=8192, help="Longer prompts are refused.")
@click.option(
    "--record",
    type=click.Path(path_type=Path, dir_okay=False),
    help="Append each question and answer to this JSONL file, for `rlc teach`. Default: nothing is kept.",
)
@conduct_options
@override_options
@place_options
def serve(
    host: Host,
    address: str | None,
    follow: bool,
    listen: str,
    api_key: str | None,
    allow_anonymous: bool,
    max_requests: int,
    max_prompt_tokens: int,
    record: Path | None,
    conduct: Conduct,
    overrides: Overrides,
    place: Place,
) -> None:
    """Host the corrected model behind an OpenAI-compatible API, until SIGTERM or Ctrl-C."""
    with ExitStack() as stack:
        listener = stack.enter_context(_bind(listen, guarded=bool(api_key) or allow_anonymous))
        bank = stack.enter_context(place.connect()).open(address, follow=follow, model=host.name) if address else None
        import uvicorn

        from rlc_client.engines.models import default_max_new_tokens, model_name
        from rlc_client.host.app import Policy, create_app
        from rlc_client.host.loop import Loop
        from rlc_client.host.recording import Recorder

        recorder = Recorder(record) if record else None
        corrector = conduct.corrector(host, bank, **dataclasses.asdict(overrides))
        model = stack.enter_context(closing(corrector.decoder.engine))
        budget = host.max_new_tokens or default_max_new_tokens(model)
        loop = stack.enter_context(closing(Loop(corrector, max_prompt_tokens, recorder)))
        app = create_app(loop, Policy([model_name(model), host.model], budget, max_requests, api_key))
        config = uvicorn.Config(app, log_level="warning", lifespan="off", timeout_graceful_shutdown=_DRAIN_SECONDS)
        listener.listen(config.backlog)
        name, port = listener.getsockname()[:2]
        say(f"serving {model_name(model)} on http://{f'[{name}]' if ':' in name else name}:{port}/v1")
        with suppress(KeyboardInterrupt):  # uvicorn raises the signal again, once it has drained
            uvicorn.Server(config).run([listener])


def _bind(listen: str, guarded: bool) -> socket.socket:
    """Before the model loads, so that a port in use is told at once."""
    try:
        where = urlsplit(f"//{listen}")
        if not where.hostname or where.port is None:
            raise ValueError("it must be HOST:PORT")
        family, kind, protocol, _, address = socket.getaddrinfo(where.hostname, where.port, type=socket.SOCK_STREAM)[0]
        if not (guarded or ipaddress.ip_address(address[0]).is_loopback):
            raise ValueError("anyone who can reach it could use the model; set RLC_API_KEY, or give --allow-anonymous")
        with ExitStack() as stack:
            listener = stack.enter_context(socket.socket(family, kind, protocol))
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
            stack.pop_all()
    except (ValueError, OSError) as error:
        raise InvalidInput(f"can't listen on {listen}: {error}") from None
    return listener


COMMANDS = (serve,)
