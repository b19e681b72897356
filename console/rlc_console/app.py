"""The web app: its routes, and what every request must pass before it reaches a page."""

import logging
import re
import secrets
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from importlib.resources import files
from urllib.parse import parse_qsl, urlsplit

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import ImmutableMultiDict
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from rlc_client.engines.models import model_name
from rlc_client.method.decoder import Decoder
from rlc_console import sessions
from rlc_console.pages import answers, drafts, fixes, trials, versions
from rlc_console.sessions import Connect, Sessions
from rlc_console.visits import Console, NotFound, Page, Visit, redirect, render
from rlc_console.worker import Worker
from rlc_proto import errors
from rlc_proto.address import Address
from rlc_proto.errors import AccessDenied, InvalidInput, RlcError, Unauthenticated
from rlc_proto.loopback import is_loopback

_MAX_FORM_BYTES = 2 << 20
_HEADERS = {
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}
_FAULTS: list[tuple[type[Exception] | tuple[type[Exception], ...], int, str]] = [
    ((NotFound, errors.BankNotFound, errors.AnswerNotFound), 404, "Not found"),
    (AccessDenied, 403, "Not allowed"),
    (errors.Conflict, 409, "Somebody else was quicker"),
    (InvalidInput, 400, "That did not work"),
    (RlcError, 503, "The bank service has a problem"),
]

_Form = ImmutableMultiDict[str, str]
_Handler = Callable[[Console, Request, _Form], Response]

_log = logging.getLogger(__name__)


@contextmanager
def console_app(
    address: Address, decoder: Decoder, connect: Connect, guarded: bool, max_new_tokens: int | None = None
) -> Iterator[Starlette]:
    """If it is `guarded`, people sign in with the service's tokens. Otherwise it must listen only on loopback."""
    with closing(Sessions(connect, guarded)) as people, closing(Worker()) as worker:
        console = Console(address, model_name(decoder.anatomy.model), decoder, max_new_tokens, people, worker)
        handlers: dict[str, _Handler] = {"GET /sign-in": _sign_in, "POST /sign-in": _sign_in}
        pages = {"GET /": lambda _: redirect("/answers"), "POST /sign-out": _sign_out}
        for module in (answers, drafts, fixes, versions, trials):
            pages |= module.PAGES
        handlers |= {route: partial(_signed_in, page) for route, page in pages.items()}
        routes = [
            Route(route.split()[1], _endpoint(console, handler), methods=route.split()[:1])
            for route, handler in handlers.items()
        ]
        missing = _endpoint(console, partial(_signed_in, _missing))
        static = Mount("/static", StaticFiles(directory=str(files("rlc_console") / "static")))

        async def no_route(request: Request, _error: Exception) -> Response:
            return await missing(request)

        yield Starlette(routes=[*routes, static], exception_handlers={HTTPException: no_route})


def _endpoint(console: Console, handler: _Handler) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        form = _Form()
        try:
            _check_source(request, console.sessions.guarded)
            form = await _form(request) if request.method == "POST" else form
            response = await run_in_threadpool(handler, console, request, form)
        except ClientDisconnect:
            response = Response(status_code=400)
        except Exception as error:
            response = _fault(console, error, form, None)
        response.headers.update(_HEADERS)
        return response

    return endpoint


def _check_source(request: Request, guarded: bool) -> None:
    """Refuses what another site made a browser send."""
    host = request.headers.get("host", "")
    if not guarded and not is_loopback(re.sub(r":\d*$", "", host)):  # a site can point its own name at 127.0.0.1
        raise AccessDenied("without the service's tokens, the console answers only at localhost or 127.0.0.1")
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    ours = site == "same-origin" if site else origin is None or urlsplit(origin).netloc == host
    if request.method == "POST" and not ours:
        raise AccessDenied("this request came from another site, so nothing was changed")


async def _form(request: Request) -> _Form:
    body = bytearray()
    async for part in request.stream():
        if len(body := body + part) > _MAX_FORM_BYTES:
            raise InvalidInput(f"a form may have {_MAX_FORM_BYTES >> 20} MiB at most")
    return _Form(parse_qsl(body.decode(errors="replace"), keep_blank_values=True))


def _signed_in(page: Page, console: Console, request: Request, form: _Form) -> Response:
    visit, session = None, console.sessions.find(request.cookies.get(_cookie(request), ""))
    try:
        if not session:
            raise Unauthenticated("nobody is signed in")
        sent = form.get("form_key", "").encode()
        if request.method == "POST" and not secrets.compare_digest(sent, session.form_key.encode()):
            raise AccessDenied(
                "this form is out of date, so nothing was changed. Go back, reload it, and send it again"
            )
        visit = Visit(console, request, form, session, console.sessions.access(session.person.service))
        return page(visit)
    except Unauthenticated as error:
        if not console.sessions.guarded:
            return _fault(console, AccessDenied(f"{error}. Restart the console to sign people in"), form, None)
        if request.method == "POST":
            return _fault(console, AccessDenied("you are signed out, so nothing was changed"), form, None)
        return redirect("/sign-in", next=request.url.path + f"?{request.url.query}" * bool(request.url.query))
    except Exception as error:
        return _fault(console, error, form, visit)


def _sign_in(console: Console, request: Request, form: _Form) -> Response:
    wanted = form.get("next") or request.query_params.get("next", "")
    wanted = wanted if re.fullmatch(r"/(?![/\\])[!-~]*", wanted) else "/"  # never another site
    if not console.sessions.guarded:
        return redirect(wanted)
    if request.method != "POST":
        return render("sign_in.html", console, visit=None, next=wanted, refused=False)
    try:
        id = console.sessions.sign_in(form.get("token", ""))
    except Unauthenticated:
        return render("sign_in.html", console, 401, visit=None, next=wanted, refused=True)
    secure = request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:")
    response = redirect(wanted)
    response.set_cookie(_cookie(request), id, sessions.SECONDS, secure=secure, httponly=True, samesite="lax")
    return response


def _sign_out(visit: Visit) -> Response:
    visit.console.sessions.sign_out(visit.request.cookies.get(name := _cookie(visit.request), ""))
    (response := redirect("/sign-in")).delete_cookie(name)
    return response


def _cookie(request: Request) -> str:
    """Browsers share cookies between the ports of a machine, which may run a console for each of several banks."""
    return f"rlc_session_{(request.scope.get('server') or ('', 0))[1]}"


def _missing(_visit: Visit) -> Response:
    raise NotFound("there is no such page")


def _fault(console: Console, error: Exception, form: _Form, visit: Visit | None) -> Response:
    """It shows what the person had typed, so that they need not type it again."""
    known = next(((status, title) for kinds, status, title in _FAULTS if isinstance(error, kinds)), None)
    if not known:
        _log.error("a page failed", exc_info=error)
    status, title = known or (500, "The console failed")
    typed = [text for name in ("question", "answer", "wordings", "exceptions", "message") if (text := form.get(name))]
    cause = str(error) if known else "its log has the cause"
    return render("fault.html", console, status, visit=visit, title=title, cause=cause, typed=typed)
