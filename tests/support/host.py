"""A host in this process, behind a real socket."""

import socket
import threading
from contextlib import closing, contextmanager

import openai
import uvicorn

from rlc_client.host.app import Policy, create_app
from rlc_client.host.loop import Loop


@contextmanager
def hosted(corrector, max_new_tokens=24, max_requests=8, max_prompt_tokens=200, recorder=None):
    """Yields (client, engine)."""
    with (
        closing(Loop(corrector, max_prompt_tokens, recorder)) as engine,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        app = create_app(engine, Policy(["org/tiny"], max_new_tokens, max_requests, "key"))
        server = uvicorn.Server(uvicorn.Config(app, log_level="warning", lifespan="off"))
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
