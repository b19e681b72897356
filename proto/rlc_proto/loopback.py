"""Telling this machine's own addresses, which no proxy can reach, from others."""

import ipaddress


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def proxy_options(target: str) -> list[tuple[str, int]]:
    """For a gRPC channel to HOST:PORT. One to another machine honours `https_proxy` and its kin."""
    host = target.removeprefix("dns:///").rpartition(":")[0] or target
    return [("grpc.enable_http_proxy", 0)] if is_loopback(host) or host in ("0.0.0.0", "[::]") else []
