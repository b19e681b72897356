"""`rlc-bank serve`."""

import logging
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
from rlc_proto.limits import ANSWER_DAYS, ANSWERS_KEPT, CACHE_MB, COPIES_MB
from rlc_proto.retention import Retention

_FILE = click.Path(path_type=Path, exists=True, dir_okay=False)


def _option(name: str, **settings: Any) -> Decorator:
    """A container sets these through its environment: --tls-cert is RLC_TLS_CERT."""
    return click.option(name, envvar="RLC" + name[1:].upper().replace("-", "_"), show_envvar=True, **settings)


@click.command()
@data_option
@_option(
    "--qdrant",
    metavar="URL[,URL...]",
    multiple=True,
    help="Use a Qdrant server, or these nodes of a cluster. The key: QDRANT_API_KEY.",
)
@_option(
    "--qdrant-grpc-ports",
    metavar="PORT[,PORT...]",
    help="For vectors: one for all nodes, or one each; 0 for none. Default: 6334 beside port 6333 or 443.",
)
@_option("--qdrant-wait", type=click.FloatRange(0), default=45.0, help="Seconds that writes wait through an outage.")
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
@_option(
    "--copies",
    type=click.Path(path_type=Path, file_okay=False),
    help="For their local copies. Default: in the data folder, or with --qdrant under RLC_CACHE.",
)
@_option("--copies-mb", type=click.IntRange(0), default=COPIES_MB, help="Disk for those, in MiB; 0 keeps none.")
@_option("--keep", type=click.IntRange(1), help="Prune every ten minutes, keeping this many newest versions of a bank.")
@_option("--keep-days", type=click.FloatRange(0), help="Prune likewise, keeping the versions younger than this.")
@_option("--keep-rollbacks", type=click.IntRange(0), help="Prune likewise, keeping this many rollbacks of each tag.")
@_option("--answers-kept", type=click.IntRange(1), default=ANSWERS_KEPT, help="Recorded answers to keep, of all banks.")
@_option("--answer-days", type=click.FloatRange(0, min_open=True), default=ANSWER_DAYS, help="How long one is kept.")
@_option("--max-streams", type=click.IntRange(1), default=4096, help="Calls and streams open at once.")
@_option("--drain-seconds", type=click.FloatRange(0), default=25.0, help="How long transfers may go on after SIGTERM.")
@_option("--log-level", type=click.Choice(["debug", "info", "warning"]), default="info")
def serve(
    data: Path | None,
    qdrant: tuple[str, ...],
    qdrant_grpc_ports: str | None,
    qdrant_wait: float,
    qdrant_ca_file: Path | None,
    qdrant_prefix: str,
    qdrant_shards: int,
    qdrant_replicas: int,
    tokens: Path | None,
    cache_mb: int,
    copies: Path | None,
    copies_mb: int,
    keep: int | None,
    keep_days: float | None,
    keep_rollbacks: int | None,
    log_level: str,
    **settings: Any,
) -> None:
    """Run the bank service until SIGTERM or Ctrl-C."""
    from rlc_bank.access import Tokens
    from rlc_bank.folder import COPIES, announcing, open_folder, standing_in
    from rlc_bank.logs import log_as_json
    from rlc_bank.server import Config, serving_in_thread
    from rlc_bank.stores import Store
    from rlc_client.folders import cache_root

    urls = [url.strip() for given in prefer_data("qdrant", qdrant) or () for url in given.split(",") if url.strip()]
    copies = copies or (cache_root() if urls else data_folder(data)) / COPIES
    settings |= {"cache_bytes": cache_mb << 20, "copies_bytes": copies_mb << 20}
    rules: dict[str, Any] = {"versions": keep, "days": keep_days, "rollbacks": keep_rollbacks}
    if rules := {name: value for name, value in rules.items() if value is not None}:
        settings["retention"] = Retention(**rules)
    config = Config(tokens=Tokens.read(tokens) if tokens else None, copies=copies, **settings)
    log_as_json(log_level)
    store: Store
    if urls:
        from rlc_bank.stores.nodes import Node
        from rlc_bank.stores.remote import Layout, RemoteStore

        key, ports = os.environ.get("QDRANT_API_KEY") or None, _ports(qdrant_grpc_ports, len(urls))
        nodes = [Node.at(url, key, qdrant_ca_file, port) for url, port in zip(urls, ports, strict=True)]
        store = RemoteStore(nodes, Layout(qdrant_prefix, qdrant_shards, qdrant_replicas), qdrant_wait)
        for caution in store.cautions():
            logging.getLogger("rlc_bank").warning(caution)
    else:
        store = open_folder(data_folder(data))

    received: list[int] = []  # not an Event: its handler could run while this thread holds the Event's lock
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda own, _: received.append(own))
    with closing(store), serving_in_thread(store, config) as endpoints, ExitStack() as stack:
        if not urls:
            stack.enter_context(announcing(data_folder(data), endpoints.target, certificate=config.tls_cert))
        elif data:  # from RLC_DATA, as in the image
            stack.enter_context(standing_in(data_folder(data), endpoints.target, config.tls_cert))
        say(f"listening on {endpoints.target}")
        if endpoints.metrics:
            say(f"metrics on {endpoints.metrics}")
        while not received:  # a signal that another thread receives does not end an endless wait
            time.sleep(0.1)


def _ports(text: str | None, nodes: int) -> list[int | None]:
    given = [part.strip() for part in text.split(",")] if text else []
    if len(given) not in (0, 1, nodes) or not all(part.isdecimal() and int(part) < 65536 for part in given):
        raise click.UsageError(f"--qdrant-grpc-ports takes one port, or one for each of the {nodes} nodes")
    return [int(given[number % len(given)]) if given else None for number in range(nodes)]


COMMANDS = (serve,)
