"""`rlc-bank serve`."""

import os
import signal
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import click

from rlc_cli.options import Decorator
from rlc_cli.options.place import data_folder, data_option, prefer_data
from rlc_cli.shell import say
from rlc_proto.limits import CACHE_MB

_FILE = click.Path(path_type=Path, exists=True, dir_okay=False)


def _option(name: str, **settings: Any) -> Decorator:
    """A container sets these through its environment: --tls-cert is RLC_TLS_CERT."""
    return click.option(name, envvar="RLC" + name[1:].upper().replace("-", "_"), show_envvar=True, **settings)


@click.command()
@data_option
@_option("--qdrant", metavar="URL", help="Use this Qdrant server, not the embedded one. Its key: QDRANT_API_KEY.")
@_option("--qdrant-ca-file", type=_FILE, help="The CA that signed Qdrant's certificate.")
@_option("--qdrant-prefix", default="rlc", help="The start of the collections' names.")
@_option("--qdrant-shards", type=click.IntRange(1), default=1, help="Shards of a new collection.")
@_option("--qdrant-replicas", type=click.IntRange(1), default=1, help="Copies of each shard of a new collection.")
@_option("--listen", default="127.0.0.1:50051", metavar="HOST:PORT", help="Port 0 takes a free one.")
@_option("--tokens", type=_FILE, help="A TOML file of bearer tokens.")
@_option("--allow-anonymous", is_flag=True, help="Listen beyond loopback without tokens.")
@_option("--tls-cert", type=_FILE, help="The service's certificate chain, in PEM.")
@_option("--tls-key", type=_FILE, help="Its private key, in PEM.")
@_option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics here, without a token.")
@_option("--cache-mb", type=click.IntRange(0), default=CACHE_MB, help="Memory for hot versions, in MiB.")
@_option("--max-streams", type=click.IntRange(1), default=4096, help="Calls and streams open at once.")
@_option("--drain-seconds", type=click.FloatRange(0), default=25.0, help="How long transfers may go on after SIGTERM.")
@_option("--log-level", type=click.Choice(["debug", "info", "warning"]), default="info")
def serve(
    data: Path | None,
    qdrant: str | None,
    qdrant_ca_file: Path | None,
    qdrant_prefix: str,
    qdrant_shards: int,
    qdrant_replicas: int,
    tokens: Path | None,
    cache_mb: int,
    log_level: str,
    **settings: Any,
) -> None:
    """Run the bank service until SIGTERM or Ctrl-C."""
    from rlc_bank.access import Tokens
    from rlc_bank.folder import announcing, open_folder
    from rlc_bank.logs import log_as_json
    from rlc_bank.server import Config, serving_in_thread
    from rlc_bank.stores import Store

    config = Config(cache_bytes=cache_mb << 20, tokens=Tokens.read(tokens) if tokens else None, **settings)
    log_as_json(log_level)
    store: Store
    if url := prefer_data("qdrant", qdrant):
        from rlc_bank.stores.remote import Layout, RemoteStore, connect

        client = connect(url, os.environ.get("QDRANT_API_KEY") or None, qdrant_ca_file)
        store = RemoteStore(client, Layout(qdrant_prefix, qdrant_shards, qdrant_replicas))
    else:
        store = open_folder(data_folder(data))

    received: list[int] = []  # not an Event: its handler could run while this thread holds the Event's lock
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda own, _: received.append(own))
    with closing(store), serving_in_thread(store, config) as endpoints, ExitStack() as stack:
        if not url:
            stack.enter_context(announcing(data_folder(data), endpoints.target, certificate=config.tls_cert))
        say(f"listening on {endpoints.target}")
        if endpoints.metrics:
            say(f"metrics on {endpoints.metrics}")
        while not received:  # a signal that another thread receives does not end an endless wait
            time.sleep(0.1)


COMMANDS = (serve,)
