"""`rlc serve`."""

import dataclasses
import re
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from rlc_cli.options.conduct import Conduct, conduct_options
from rlc_cli.options.listen import bind, url_of
from rlc_cli.options.model import Host, engine_host_options
from rlc_cli.options.overrides import Overrides, override_options
from rlc_cli.options.place import Place, at_version, open_version, place_options
from rlc_cli.shell import note, say
from rlc_proto.address import Address
from rlc_proto.errors import AccessDenied, BankNotFound, ServiceUnavailable

if TYPE_CHECKING:
    from rlc_client import BankClient
    from rlc_client.banks.bank import Bank
    from rlc_client.host.sending import AnswerSender

_DANGER = "anyone who can reach it could use the model; set RLC_API_KEY, or give --allow-anonymous"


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
@click.option(
    "--record-answers",
    is_flag=True,
    help="Send each question and answer to the bank service, for `rlc console`, and take feedback at /v1/feedback.",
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
    record_answers: bool,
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
    if record_answers and not address:
        raise click.UsageError("--record-answers needs --bank; with --follow, that bank need not exist yet")
    with ExitStack() as stack:
        listener = stack.enter_context(bind(listen, None if api_key or allow_anonymous else _DANGER))
        opener = bank = sender = None
        if address:
            service = stack.enter_context(place.connect())
            bank = _first_version(opener := partial(open_version, service, address, follow, host.name), follow)
            if record_answers:
                sender = stack.enter_context(closing(_sender(service, bank.address if bank else address, host.name)))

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
        loop = stack.enter_context(closing(Loop(corrector, max_prompt_tokens, recorder, source, sender)))
        app = create_app(loop, Policy([model_name(model), host.model], budget, max_requests, api_key, origins))
        server = Server(app, drain_seconds)
        listener.listen(server.config.backlog)
        say(f"serving {model_name(model)} on {url_of(listener)}/v1")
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


def _sender(service: "BankClient", address: str, model: str | None) -> "AnswerSender":
    """A token that may not record is refused now. If the service is away, the host finds out later."""
    from rlc_client.host.sending import AnswerSender

    with suppress(ServiceUnavailable):
        if "record" not in (access := service.answers.access()).answers:
            raise AccessDenied(f'--record-answers needs `answers = ["record", "feedback"]` in token {access.name!r}')
    bank = Address.parse(address)
    return AnswerSender(service.answers, Address(bank.name, model=bank.model or model).bank)


def _origin(given: str) -> str:
    """As a browser sends it. Anything else would never match."""
    origin = given.lower().removesuffix("/")
    if origin != "*" and not re.fullmatch(r"[a-z][a-z0-9+.-]*://[^/?#*\s]+", origin):
        raise click.UsageError(
            f"--cors-origin is {given!r}; give a scheme and a host, as in http://localhost:5173, or *"
        )
    return re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin)


COMMANDS = (serve,)
