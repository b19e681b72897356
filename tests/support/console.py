"""A console in this process, behind a real socket, on a service with tokens; and a visitor without a browser."""

import html
import re
import socket
import threading
from contextlib import closing, contextmanager

import httpx
import uvicorn

from rlc_bank.access import Tokens
from rlc_bank.server import Config, serving_in_thread
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_client import BankClient
from rlc_console.app import console_app
from rlc_proto.address import Address
from tests.support.commands import eventually

EVERY_RIGHT = ["record", "feedback", "read", "delete"]
PEOPLE = {"ann": ("write", EVERY_RIGHT), "bob": ("write", EVERY_RIGHT), "reader": ("read", EVERY_RIGHT)}
PEOPLE["banks-only"] = "write", []


def secret(name):
    return f"{name:-<16}"


def write_tokens(path):
    tables = [
        f'[[token]]\nname = "{name}"\nsecret = "{secret(name)}"\naccess = "{access}"\nanswers = {rights}\n'
        for name, (access, rights) in PEOPLE.items()
    ]
    path.write_text("".join(tables))
    return path


@contextmanager
def guarded_service(folder):
    config = Config(tokens=Tokens.read(write_tokens(folder / "tokens.toml")), drain_seconds=1)
    with closing(EmbeddedStore(folder / "data")) as store, serving_in_thread(store, config) as endpoints:
        yield endpoints.target


@contextmanager
def running_console(address, decoder, target, guarded=True):
    """Yields its URL."""
    with (
        console_app(Address.parse(address), decoder, lambda token: BankClient(target, token=token), guarded, 4) as app,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        server = uvicorn.Server(uvicorn.Config(app, log_level="warning", lifespan="off"))
        (thread := threading.Thread(target=server.run, args=([listener],))).start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


class Visitor(httpx.Client):
    def __init__(self, url, name=None):
        super().__init__(base_url=url, follow_redirects=True, trust_env=False, timeout=60)
        self._name = name

    def __enter__(self):
        super().__enter__()
        if self._name:
            self.post("/sign-in", data={"token": secret(self._name)}).raise_for_status()
        return self

    def send_form(self, path, **fields):
        """With the key that its pages' forms have."""
        return self.post(path, data={"form_key": hidden(self.get("/try"), "form_key"), **fields})

    def settled(self, page):
        """The page once its work has ended."""
        return eventually(lambda: "data-poll" not in (now := self.get(page.url)).text and now, 300)

    def draft(self, **fields):
        return self.settled(self.send_form("/drafts", **fields).raise_for_status())

    def publish(self, page):
        return self.settled(self.send_form(f"{page.url.path}/publish", revision=hidden(page, "revision")))


def hidden(page, name):
    found = re.search(rf'name="{name}" value="([^"]*)"', page.text)
    assert found, words(page)
    return html.unescape(found[1])


def words(page):
    """Its text, without tags."""
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.text)).split())
