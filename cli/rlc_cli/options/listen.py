"""The address on which a web server listens."""

import ipaddress
import socket
from contextlib import ExitStack
from urllib.parse import urlsplit

from rlc_proto.errors import InvalidInput


def bind(listen: str, danger: str | None) -> socket.socket:
    """Call it before the model loads, so that a port in use is told at once.

    With a `danger`, only loopback is allowed, and that sentence says why.
    """
    try:
        where = urlsplit(f"//{listen}")
        if not where.hostname or where.port is None:
            raise ValueError("it must be HOST:PORT")
        family, kind, protocol, _, address = socket.getaddrinfo(where.hostname, where.port, type=socket.SOCK_STREAM)[0]
        if danger and not ipaddress.ip_address(address[0]).is_loopback:
            raise ValueError(danger)
        with ExitStack() as stack:
            listener = stack.enter_context(socket.socket(family, kind, protocol))
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
            stack.pop_all()
    except (ValueError, OSError) as error:
        raise InvalidInput(f"can't listen on {listen}: {error}") from None
    return listener


def url_of(listener: socket.socket) -> str:
    name, port = listener.getsockname()[:2]
    return f"http://{f'[{name}]' if ':' in name else name}:{port}"
