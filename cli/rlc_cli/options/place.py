"""Where a command finds its banks: at a server, or in a data folder."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click
import platformdirs
from click.core import ParameterSource

from rlc_cli.options import bundle
from rlc_proto.address import Address
from rlc_proto.limits import CACHE_MB

if TYPE_CHECKING:
    from rlc_client import BankClient
    from rlc_client.banks.bank import Bank
    from rlc_proto.manifest import Manifest

_T = TypeVar("_T")

data_option = click.option(
    "--data",
    type=click.Path(path_type=Path),
    envvar="RLC_DATA",
    show_envvar=True,
    metavar="DIR",
    help="The data folder. Default: the user's.",
)


def data_folder(data: Path | None) -> Path:
    return (data or Path(platformdirs.user_data_dir("rlc-bank"))).expanduser()


def prefer_data(other: str, value: _T | None) -> _T | None:
    """The value of the option `other`, which excludes --data. A flag beats the environment."""
    if not _is_flag("data"):
        return value
    if _is_flag(other):
        raise click.UsageError(f"give --{other} or --data, not both")
    return None


def _is_flag(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


@dataclass(frozen=True)
class Place:
    server: str | None
    data: Path | None
    cache_mb: int = CACHE_MB

    @property
    def folder(self) -> Path | None:
        """None if the banks are at a server."""
        return None if prefer_data("server", self.server) else data_folder(self.data)

    @contextmanager
    def connect(self, copies: bool = False) -> Iterator["BankClient"]:
        """With `copies`, a download is kept in the user's cache, so that the next fetches only what differs."""
        with self.locate(copies) as (connect, _), connect(None) as service:
            yield service

    @contextmanager
    def locate(self, copies: bool = False) -> Iterator[tuple[Callable[[str | None], "BankClient"], bool]]:
        """Yields what makes a client from a token (None: the command's own), and whether the service is private.

        A private service is one that a command started for a data folder. Its only token lies in that folder.
        """
        from rlc_client import BankClient
        from rlc_client.folders import cache_root

        kept = cache_root() / "downloads" if copies else None
        if server := prefer_data("server", self.server):
            yield lambda token: BankClient(server, token=token, copies=kept), False
            return
        from rlc_bank.folder import service_of, stand_in

        folder, chosen = data_folder(self.data), _is_flag("data")
        elsewhere = None if chosen else stand_in(folder)
        if not chosen and not elsewhere and os.environ.get("RLC_QDRANT"):
            raise click.UsageError(
                "RLC_QDRANT is set, so the banks are at a service; give its --server, or a --data folder"
            )
        with nullcontext(elsewhere) if elsewhere else service_of(folder, self.cache_mb << 20) as notice:
            client = partial(BankClient, notice.target, ca_file=notice.ca_file, copies=kept)
            yield lambda token: client(token=token or notice.token), bool(notice.token)


place_options = bundle(
    "place",
    Place,
    click.option(
        "--server",
        envvar="RLC_SERVER",
        show_envvar=True,
        metavar="HOST:PORT",
        help="A bank service; grpcs://HOST:PORT for TLS. Its token comes from RLC_TOKEN.",
    ),
    data_option,
    click.option(
        "--cache-mb",
        type=click.IntRange(0),
        default=CACHE_MB,
        envvar="RLC_CACHE_MB",
        show_envvar=True,
        help="Memory for hot versions, in MiB, if this command starts a service of its own.",
    ),
)


def at_version(address: str, version: str) -> Address:
    """Another tag or number of the same bank."""
    return Address.parse(f"{Address.parse(address).bank}:{version}")


def open_version(service: "BankClient", address: str, follow: bool, model: str | None, version: str | None) -> "Bank":
    """A host's own version, or another `version` of its bank, which is followed if it is a tag."""
    if version is None:
        return service.open(address, follow=follow, model=model)
    other = at_version(address, version)
    return service.open(str(other), follow=not isinstance(other.version, int), model=model)


def described(manifest: "Manifest") -> dict[str, Any]:
    """A manifest for `--json`, with its address and without its packed vectors."""
    fields = manifest.model_dump(mode="json", exclude={"centre", "probe"})
    return {"address": manifest.address, **fields, "centred": bool(manifest.centre), "has_probe": bool(manifest.probe)}
