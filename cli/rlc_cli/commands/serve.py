"""`rlc serve`."""

import dataclasses
import ipaddress
import re
import socket
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

import click
from click.core import ParameterSource

from rlc_cli.options.conduct import Conduct, conduct_options
from rlc_cli.options.model import Host, engine_host_options
from rlc_cli.options.overrides import Overrides, override_options
from rlc_cli.options.place import Place, at_version, open_version, place_options
from rlc_cli.shell import note, say
from rlc_proto.errors import BankNotFound, InvalidInput, ServiceUnavailable

if TYPE_CHECKING:
    from rlc_client.banks.bank import Bank


@click.command()
@engine_host_options
@click.option("--bank", "address", metavar="ADDRESS", help="Without it, the plain model answers.")
@click.option(
    "--follow", is_flag=True, help="Move with the bank's tag, between answers, and wait for a bank to appear."
)
@click.option("--trial", metavar="TAG", help="A second tag of the bank, which a share of users get.")
@click.option("--trial-share", type=click.FloatRange(0, 1), default=0.1, help="The share of users who get --trial.")
@click.option("--listen", default="127.0.0.1:8000", metavar="HOST:PORT", help="Port 0 takes a free one.")
@click.option("--api-key", envvar="RLC_API_KEY", show_envvar=True, help="The key that callers must send.")
@click.option("--allow-anonymous", is_flag=True, help="Listen beyond loopback without a key.")
@click.option(
    "--cors-origin",
    "cors_origins",
    multiple=True,
    metavar="ORIGIN",
    help="Let pages of this origin, such as http://localhost:5173, call the host from a browser. Repeatable.",
)
@click.option(
    "--drain-seconds", type=click.FloatRange(0, 86400), default=25, help="At a stop, answers get so long to end."
)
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
    trial: str | None,
    trial_share: float,
    listen: str,
    api_key: str | None,
    allow_anonymous: bool,
    cors_origins: tuple[str, ...],
    drain_seconds: float,
    max_requests: int,
    max_prompt_tokens: int,
    record: Path | None,
    conduct: Conduct,
    overrides: Overrides,
    place: Place,
) -> None:
    """Host the corrected model behind an OpenAI-compatible API, until SIGTERM or Ctrl-C."""
    origins = [_origin(each) for each in cors_origins]
    if trial is not None:
        if not address:
            raise click.UsageError("--trial needs --bank")
        at_version(address, trial)
    elif click.get_current_context().get_parameter_source("trial_share") is ParameterSource.COMMANDLINE:
        raise click.UsageError("--trial-share needs --trial")
    with ExitStack() as stack:
        listener = stack.enter_context(_bind(listen, guarded=bool(api_key) or allow_anonymous))
        opener = (
            partial(open_version, stack.enter_context(place.connect()), address, follow, host.name) if address else None
        )
        bank = _first_version(opener, follow) if opener else None

        from rlc_client.engines.models import default_max_new_tokens, model_name
        from rlc_client.host.app import Policy, create_app
        from rlc_client.host.loop import Loop
        from rlc_client.host.recording import Recorder
        from rlc_client.host.server import Server
        from rlc_client.host.versions import BankSource

        recorder = Recorder(record) if record else None
        corrector = conduct.corrector(host, bank, **dataclasses.asdict(overrides))
        model = stack.enter_context(closing(corrector.decoder.engine))
        budget = host.max_new_tokens or default_max_new_tokens(model)
        source = BankSource(opener, trial, trial_share) if opener else None
        loop = stack.enter_context(closing(Loop(corrector, max_prompt_tokens, recorder, source)))
        app = create_app(loop, Policy([model_name(model), host.model], budget, max_requests, api_key, origins))
        server = Server(app, drain_seconds)
        listener.listen(server.config.backlog)
        name, port = listener.getsockname()[:2]
        say(f"serving {model_name(model)} on http://{f'[{name}]' if ':' in name else name}:{port}/v1")
        with suppress(KeyboardInterrupt):  # uvicorn raises the signal again, once it has drained
            server.run([listener])


def _first_version(opener: "Callable[[str | None], Bank]", follow: bool) -> "Bank | None":
    """A host that follows a tag may start before its bank or its service."""
    try:
        return opener(None)
    except (BankNotFound, ServiceUnavailable) as error:
        if not follow:
            raise type(error)(f"{error} (with --follow, the host starts and waits for it)") from None
        note(f"warning: starting without the bank, and waiting for it: {error}")
        return None


def _origin(given: str) -> str:
    """As a browser sends it. Anything else would never match."""
    origin = given.lower().removesuffix("/")
    if origin != "*" and not re.fullmatch(r"[a-z][a-z0-9+.-]*://[^/?#*\s]+", origin):
        raise click.UsageError(
            f"--cors-origin is {given!r}; give a scheme and a host, as in http://localhost:5173, or *"
        )
    return re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin)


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
