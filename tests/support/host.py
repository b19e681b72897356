"""A host in this process, behind a real socket, and a model that says what it is told to."""

import socket
import threading
from contextlib import closing, contextmanager

import openai

from rlc_client.host.app import Policy, create_app
from rlc_client.host.loop import Loop
from rlc_client.host.server import Server


@contextmanager
def hosted(
    corrector,
    max_new_tokens=24,
    max_requests=8,
    max_prompt_tokens=200,
    recorder=None,
    source=None,
    cors=(),
    sender=None,
):
    """Yields (client, engine)."""
    with (
        closing(Loop(corrector, max_prompt_tokens, recorder, source, sender)) as engine,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        server = Server(create_app(engine, Policy(["org/tiny"], max_new_tokens, max_requests, "key", cors)), 5)
        (thread := threading.Thread(target=server.run, args=([listener],))).start()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/v1"
        try:
            with openai.OpenAI(base_url=url, api_key="key", max_retries=0, timeout=60) as client:
                yield client, engine
        finally:
            server.should_exit = True
            thread.join()


def health(client):
    return client.get(str(client.base_url).removesuffix("v1/") + "health", cast_to=object)


def prefer(monkeypatch, tokenizer, text):
    """Has models on transformers write `text` and stop, as far as their constraints let them. Returns their rows."""
    from rlc_client.engines.transformers.runners import TorchRunner

    tokens, seen = [*tokenizer.encode(text, add_special_tokens=False), tokenizer.eos_token_id], []
    read_all = getattr(TorchRunner._read_all, "real", TorchRunner._read_all)

    def scripted(self, calls):
        logits = read_all(self, calls).clone()
        rows = sorted((piece.row for call in calls for piece in call if piece.last), key=lambda row: row.slot)
        for at, row in enumerate(rows):
            seen.extend([row] * (row not in seen))
            logits[at, tokens[min(len(row.ids) - len(row.job.context), len(tokens) - 1)]] += 1000
        return logits

    scripted.real = read_all
    monkeypatch.setattr(TorchRunner, "_read_all", scripted)
    return seen
