"""What a user chooses for the plugin, and how it tells them that it won't start."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rlc_client.host.versions import BankSource
from rlc_proto.errors import RlcError


@dataclass(frozen=True)
class PluginSettings:
    """`source` connects to the banks, for a model of this name. `columns` are those of the workers' buffers."""

    source: Callable[[str], BankSource]
    strict: bool = False
    deadline: float | None = None
    columns: int | None = None


@contextmanager
def refusing() -> Iterator[None]:
    """Ends the server with one line, in place of a traceback through vLLM."""
    try:
        yield
    except RlcError as error:
        raise SystemExit(f"rlc-bank: {error}") from None
