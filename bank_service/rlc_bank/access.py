"""Bearer tokens, and what each may do. A token file is TOML:

[[token]]
name = "hosts"
secret = "..."                       # or sha256 = "the secret's digest, in hex"
access = "read"                      # or "write", which includes reading
namespaces = ["Qwen/Qwen2.5-14B-Instruct/*"]    # MODEL/LAYER patterns; without them, all
answers = ["record", "feedback"]     # rights to recorded answers, also "read" and "delete"; without them, none
"""

import hashlib
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from rlc_proto.answers import RIGHTS
from rlc_proto.errors import AccessDenied, InvalidInput, Unauthenticated

_SHORTEST_SECRET = 16


@dataclass(frozen=True)
class Grant:
    name: str = ""
    write: bool = True
    namespaces: tuple[str, ...] = ("*",)
    answers: tuple[str, ...] = RIGHTS

    def sees(self, model: str, layer: int | str) -> bool:
        return any(fnmatchcase(f"{model}/{layer}", pattern) for pattern in self.namespaces)

    def require(self, model: str, layer: int | str) -> None:
        if not self.sees(model, layer):
            raise AccessDenied(f"token {self.name!r} may not use the namespace {model}/{layer}")


class Tokens:
    """Secrets are held and compared only as digests, so timing tells nothing about them."""

    def __init__(self, grants: Mapping[str, Grant]) -> None:
        self._grants = dict(grants)

    @classmethod
    def single(cls, secret: str) -> "Tokens":
        return cls({_digest(secret): Grant()})

    @classmethod
    def read(cls, path: Path) -> "Tokens":
        try:
            tables = tomllib.loads(path.read_text(encoding="utf-8-sig")).get("token")
        except OSError as error:
            raise InvalidInput(f"can't read the token file {path}: {error.strerror}") from None
        except ValueError as error:
            raise InvalidInput(f"the token file {path} is not TOML in UTF-8: {error}") from None
        if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
            raise InvalidInput(f"the token file {path} has no [[token]] tables")
        grants = dict(_token(table, f"{path}, token {number}") for number, table in enumerate(tables, 1))
        if len(grants) < len(tables):
            raise InvalidInput(f"two tokens in {path} have the same secret")
        return cls(grants)

    def grant(self, metadata: Iterable[tuple[str, str | bytes]] | None) -> Grant:
        header = str(dict(metadata or ()).get("authorization", ""))
        scheme, _, secret = header.partition(" ")
        if scheme.lower() != "bearer" or (grant := self._grants.get(_digest(secret))) is None:
            cause = "does not know this token" if header else "wants a token"
            raise Unauthenticated(f"the bank service {cause}; set RLC_TOKEN")
        return grant


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()


def _token(table: dict[str, Any], place: str) -> tuple[str, Grant]:
    # A misspelt "namespaces" must not leave a token unlimited.
    if unknown := set(table) - {"name", "secret", "sha256", "access", "namespaces", "answers"}:
        raise InvalidInput(f"{place}: unknown key {min(unknown)!r}")
    if table.get("access") not in ("read", "write"):
        raise InvalidInput(f'{place}: access must be "read" or "write"')
    namespaces = table.get("namespaces", ["*"])
    if not isinstance(namespaces, list) or not all(isinstance(pattern, str) for pattern in namespaces):
        raise InvalidInput(f"{place}: namespaces must be a list of MODEL/LAYER patterns")
    if not isinstance(rights := table.get("answers", []), list) or any(right not in RIGHTS for right in rights):
        raise InvalidInput(f"{place}: answers must be a list of rights, of {', '.join(RIGHTS)}")
    secret, digest = str(table.get("secret", "")), str(table.get("sha256", "")).lower()
    if bool(secret) == bool(digest) or not re.fullmatch(
        "[0-9a-f]{64}" if digest else f"[!-~]{{{_SHORTEST_SECRET},}}", digest or secret
    ):
        raise InvalidInput(
            f"{place}: give either a secret of {_SHORTEST_SECRET} or more ASCII characters, no spaces, or its sha256"
        )
    return digest or _digest(secret), Grant(
        str(table.get("name", "unnamed")), table["access"] == "write", tuple(namespaces), tuple(rights)
    )
