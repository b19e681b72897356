"""Puts the plugin into a vLLM process. Each of vLLM's processes does so, and uses the part that concerns it."""

import logging
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial, partialmethod
from typing import Any

from rlc_client.banks.bank import Bank
from rlc_client.engines.vllm.loading import check_version
from rlc_client.engines.vllm.plugin.configuring import configure, usual_columns
from rlc_client.engines.vllm.plugin.served import ServedEngine
from rlc_client.engines.vllm.plugin.settings import PluginSettings, refusing
from rlc_client.method.probe import check_shape
from rlc_proto.errors import InvalidInput, ServiceUnavailable

_log = logging.getLogger(__name__)


def install(settings: PluginSettings) -> None:
    with refusing():
        check_version()
    from vllm.engine.arg_utils import EngineArgs
    from vllm.v1.engine.core import EngineCore

    EngineArgs.create_engine_config = partialmethod(_create_config, EngineArgs.create_engine_config, settings)
    EngineCore.rlc = _call_core


def _call_core(core: Any, method: str, arguments: Sequence[Any]) -> Any:
    from rlc_client.engines.vllm.plugin.core import dispatch

    return dispatch(core, method, arguments)


def _create_config(
    arguments: Any,
    stock: Callable[..., Any],
    settings: PluginSettings,
    usage_context: Any = None,
    headless: bool = False,
) -> Any:
    """The bank is opened here, so that a wrong one is refused before the weights are loaded."""
    from vllm import envs, plugins
    from vllm.usage.usage_lib import UsageContext

    create = partial(stock, arguments, usage_context, headless)
    if usage_context != UsageContext.OPENAI_API_SERVER:
        _log.warning("warning: RLC_BANK is set, but only `vllm serve` uses it; these answers are not corrected")
        return create()
    from rlc_client.engines.vllm.plugin.server import Server

    _log_through_vllm()
    os.environ.setdefault("VLLM_WORKER_MULTIPROC_METHOD", "spawn")  # gRPC's threads don't survive a fork
    with refusing():
        if envs.VLLM_USE_RUST_FRONTEND or "--grpc" in sys.argv:
            raise InvalidInput("the plugin needs vLLM's Python HTTP server, and not its Rust or gRPC one")
        bank = _first_version(settings, arguments.model)
        columns = settings.columns or usual_columns(len(bank.manifest.skills) if bank else 2)
        config = configure(arguments, columns, create)
        if bank:
            check_shape(ServedEngine(config.model_config, columns), bank.manifest)
    others, server = plugins.load_endpoint_plugins, Server(settings, bank)
    plugins.load_endpoint_plugins = lambda tasks=None: [*others(tasks), server]
    return config


def _first_version(settings: PluginSettings, model: str) -> Bank | None:
    """A server that is restarted during an outage comes up all the same."""
    try:
        return settings.source(model).open(None)
    except ServiceUnavailable as error:
        _log.warning("warning: starting without the bank, and waiting for it: %s", error)
        return None


def _log_through_vllm() -> None:
    class Relay(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            logging.getLogger("vllm.rlc_bank").log(record.levelno, "rlc-bank: %s", record.getMessage())

    ours = logging.getLogger("rlc_client")
    ours.handlers, ours.propagate = [Relay()], False
    ours.setLevel(logging.INFO)
