"""One request, as the pages see it: who asks, what they sent, and how to answer them."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.datastructures import ImmutableMultiDict
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from rlc_client.method.decoder import Decoder
from rlc_console import wording
from rlc_console.bank import BankView
from rlc_console.drafts import Draft
from rlc_console.sessions import Session, Sessions
from rlc_console.worker import Worker
from rlc_proto.address import Address
from rlc_proto.answers import Access
from rlc_proto.errors import AccessDenied, InvalidInput

_templates = Environment(
    loader=PackageLoader("rlc_console"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_templates.filters.update(wording.FILTERS)


class NotFound(Exception):
    """A page's subject is gone, or never was."""


@dataclass(frozen=True)
class Console:
    """What all requests share. Only the `worker` may use the `decoder`, whose model has the name `model`."""

    address: Address
    model: str
    decoder: Decoder
    max_new_tokens: int | None
    sessions: Sessions
    worker: Worker
    previewed: deque[Draft] = field(default_factory=deque)


@dataclass
class Visit:
    console: Console
    request: Request
    form: ImmutableMultiDict[str, str]
    session: Session
    access: Access

    @cached_property
    def bank(self) -> BankView:
        return self.fresh_bank()

    def fresh_bank(self) -> BankView:
        """For a job, which must see the bank as it is when its turn comes."""
        return BankView(self.session.person.service, self.console.address, self.console.model)

    def may(self, right: str = "") -> bool:
        """Whether this token may change the bank, and also has this right to answers."""
        return self.access.write and right in ("", *self.access.answers)

    def require(self, right: str = "") -> None:
        if not self.access.write:
            raise AccessDenied("your token may only read, so nothing was changed")
        if not self.may(right):
            raise AccessDenied(f'your token lacks the right "{right}" to answers, so nothing was changed')

    @property
    def reads_answers(self) -> bool:
        return "read" in self.access.answers

    def text(self, name: str) -> str:
        """A field of the form, or of the address if this is no form."""
        fields = self.form if self.request.method == "POST" else self.request.query_params
        return fields.get(name, "").replace("\r\n", "\n").strip()

    def number(self, name: str, default: int = 0) -> int:
        if not (text := self.text(name)):
            return default
        if not (text.isascii() and text.isdecimal() and len(text) < 19):
            raise InvalidInput(f"{name} must be a whole number, not {text!r:.40}")
        return int(text)

    def path(self, name: str) -> Any:
        return self.request.path_params[name]

    def render(self, template: str, status: int = 200, **values: Any) -> Response:
        return render(template, self.console, status, visit=self, **values)


Page = Callable[[Visit], Response]


def render(template: str, console: Console, status: int = 200, **values: Any) -> Response:
    """Half a character, which a request's JSON can spell, is shown as a question mark."""
    text = _templates.get_template(template).render(console=console, link=link, **values)
    return Response(text.encode(errors="replace"), status, media_type="text/html")


def link(path: str, **query: object) -> str:
    given = {name: value for name, value in query.items() if value}
    return f"{path}?{urlencode(given)}" if given else path


def redirect(path: str, **query: object) -> Response:
    return RedirectResponse(link(path, **query), 303)
