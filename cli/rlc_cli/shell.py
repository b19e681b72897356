"""How a command meets the terminal: one line for an error, progress on standard error, results on standard output."""

import json
import logging
import os
import re
import signal
import sys
from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType
from typing import Any, NoReturn

import click

from rlc_proto.errors import OUT_OF_MEMORY, MissingExtra, RlcError, first_line, is_out_of_memory
from rlc_proto.tables import table as table

SPINS = "3000"
"""Before an idle OpenMP thread sleeps. Its default, 300,000, holds a busy machine's core while its partner waits."""

_HOSTING = {"torch", "transformers", "accelerate", "gguf", "jinja2", "starlette", "uvicorn"}
_EVALUATING = {"charset_normalizer", "datasets", "math_verify", "openai", "openpyxl", "pyarrow", "scipy"}
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def add_commands(group: click.Group, folder: ModuleType) -> None:
    for module in iter_modules(folder.__path__, f"{folder.__name__}."):
        for command in getattr(import_module(module.name), "COMMANDS", ()):
            group.add_command(command)


def run(group: click.Group) -> NoReturn:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")  # children only ever exec
    # numpy's threads would spin for 0.1 s after each lookup, on cores that a model on this machine is waiting for.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "24")
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", SPINS)
        os.environ.setdefault("KMP_BLOCKTIME", "1")  # the same for LLVM's and Intel's OpenMP, in milliseconds
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up as Ctrl-C does
    logging.basicConfig(format="%(message)s")
    for package in ("rlc_client", "rlc_evaluator", "rlc_builder") if os.environ.get("RANK", "0") == "0" else ():
        logging.getLogger(package).setLevel(logging.INFO)
    try:
        status = group.main(standalone_mode=False, prog_name=group.name)
        sys.exit(status if isinstance(status, int) else 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", 130)
    except ModuleNotFoundError as error:
        missing = str(error.name).partition(".")[0]
        if missing not in _HOSTING | _EVALUATING:
            raise
        extra = _extra_with(missing)
        _fail(str(MissingExtra(f"`{group.name} {sys.argv[1]}`", extra, missing)))
    except (RlcError, OSError, UnicodeError) as error:
        _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        _fail(f"{OUT_OF_MEMORY} ({first_line(error)})")


def _extra_with(module: str) -> str:
    """On another engine, not one that would bring our own torch and transformers."""
    chosen = re.search(r"--engine[ =](vllm|llama\.cpp)", " ".join(sys.argv))
    if chosen:
        return "eval" if module in _EVALUATING else chosen[1].replace(".", "-")
    if sys.argv[1] == "console":
        return "console"
    return "model" if sys.argv[1] in ("solve", "serve") and module in _HOSTING else "all"


def _fail(message: str, status: int = 1) -> NoReturn:
    click.echo(f"error: {harmless(' '.join(message.splitlines()))}", err=True)
    sys.exit(status)


def harmless(text: str) -> str:
    """Text from models, files and banks must not drive the terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def say(text: str = "") -> None:
    click.echo(harmless(text))


def note(text: str) -> None:
    click.echo(harmless(text), err=True)


def report(as_json: bool, data: Any, text: str) -> None:
    say(json.dumps(data, indent=2) if as_json else text)
