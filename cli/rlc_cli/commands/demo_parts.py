"""What `rlc demo` and `rlc playground` share: the demo's bank, and commands that run in processes of their own."""

import http.client
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from rlc_cli.options.model import Host
from rlc_proto.errors import RlcError

if TYPE_CHECKING:
    from rlc_client.method.decoder import Decoder
    from rlc_evaluator.problems import Problem

HOST = Host("demo", batch_size=64)
NAME, TAG = "word-problems", "prod"
TRAIN = 175
_EPOCHS = 2


@contextmanager
def running(module: str, *arguments: object, **options: Any) -> Iterator["subprocess.Popen[str]"]:
    own = {name: value for name, value in os.environ.items() if not name.startswith("RLC_") or name == "RLC_CACHE"}
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    with subprocess.Popen(command, text=True, env=own | options.pop("env", {}), **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def running_service(folder: Path, port: int = 0) -> Iterator[str]:
    options = "--data", folder / "data", "--listen", f"127.0.0.1:{port}", "--log-level", "warning"
    with running("rlc_cli.rlc_bank", "serve", *options, stdout=subprocess.PIPE) as process:
        yield listening(process, "the bank service")


def listening(process: "subprocess.Popen[str]", what: str) -> str:
    """Waits until the process listens, and returns its address."""
    assert process.stdout
    if not (line := process.stdout.readline()):
        raise RlcError(f"{what} did not start")
    return line.split()[-1]


def build_bank(decoder: "Decoder", problems: Sequence["Problem"], target: str) -> str:
    """The default recipe, cut down to fit in minutes: a short fit, and no problems held out."""
    from rlc_builder.recipes.fitted import Plan, fit_bank, teacher_lessons
    from rlc_builder.teachers.reference import ReferenceTeacher
    from rlc_builder.workshop import Workshop
    from rlc_client import BankClient

    with HOST.running(decoder, cached=False) as runner, BankClient(target) as service:
        shop, plan = Workshop(decoder, runner), Plan(epochs=_EPOCHS, confirm=False)
        bank = fit_bank(shop, teacher_lessons(shop, problems, ReferenceTeacher()), plan, {"teacher": "reference"})
        return service.publish(bank, NAME, tags=[TAG]).address


def post(url: str, path: str, body: dict[str, Any]) -> Any:
    """The reply of the host at `url`."""
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=600)) as connection:
        connection.request("POST", f"/v1/{path}", json.dumps(body))
        reply = json.load(connection.getresponse())
    if "error" in reply:
        raise RlcError(f"a host failed: {reply['error']['message']}")
    return reply
