"""A model on vLLM."""

import hashlib
import threading
import weakref
from collections import deque
from collections.abc import Iterator, Mapping
from copy import copy
from itertools import count
from pathlib import Path
from typing import Any

import vllm
from vllm.v1.engine.core import EngineCore
from vllm.v1.executor import Executor

from rlc_client.engines.models import sampled_bytes
from rlc_client.engines.trial import RECURRENT
from rlc_client.engines.vllm.runner import VllmRunner
from rlc_client.engines.vllm.scheduling import Scheduling
from rlc_client.method.corrections import Plan
from rlc_client.method.engine import Engine
from rlc_client.method.skills import SharedTerms


class VllmEngine(Engine):
    """All its batches share one scheduler and one cache, and take turns at them."""

    kind = "vllm"

    def __init__(self, name: str, config: Any, shortcut: bool) -> None:
        self.core = EngineCore(config, Executor.get_class(config), log_stats=False)
        self._shut_down = weakref.finalize(self, self.core.shutdown)
        self.scheduling = Scheduling(self.core.scheduler)
        self._model = model = config.model_config
        self.name_or_path, self.shortcut = name, shortcut and self.scheduling.keeps_all
        self.num_layers, self.width = model.get_total_num_hidden_layers(), model.get_hidden_size()
        self.context_limit, self.quantised = model.max_model_len, bool(model.quantization)
        self.needs_encoder = RECURRENT if model.is_hybrid or model.is_attention_free else ""
        stop = model.try_get_generation_config().get("eos_token_id")
        self.stop_ids = stop if isinstance(stop, list) else [] if stop is None else [stop]
        self.lock = threading.RLock()
        self.names: Iterator[str] = map(str, count())
        self.abandoned: deque[str] = deque()
        """The requests of batches that were dropped unfinished."""
        self._keys: weakref.WeakKeyDictionary[SharedTerms, int] = weakref.WeakKeyDictionary()
        self._sent: set[int] = set()
        self._next_key = count(1)
        self._resume_at: int | None = None

    def runner(self) -> VllmRunner:
        return VllmRunner(self)

    def digest(self) -> str:
        model = self._model
        revision = getattr(model.hf_config, "_commit_hash", None)
        how = self.kind, vllm.__version__, self.name_or_path, revision, str(model.dtype), model.quantization
        files = sorted(Path(model.model).glob("*.safetensors"))
        return hashlib.sha256(repr(how).encode() + b"".join(map(sampled_bytes, files))).hexdigest()

    def close(self) -> None:
        self._shut_down()

    def call(self, method: str, *arguments: object) -> Any:
        """On every worker. Returns the first one's answer."""
        return self.core.collective_rpc(method, args=arguments)[0]

    def tell_workers(self, plans: Mapping[str, Plan | None], resume_at: int | None) -> None:
        """Most calls have nothing new to tell. Shared terms are sent once, and dropped with their bank."""
        if not plans and resume_at == self._resume_at:
            return
        terms: dict[int, SharedTerms | None] = dict.fromkeys(self._sent - set(self._keys.values()))
        keyed: dict[str, tuple[Plan, int] | None] = dict.fromkeys(plans)
        for name, plan in plans.items():
            if plan and plan.addition and (shared := plan.addition.shared):
                if shared not in self._keys:
                    self._keys[shared] = next(self._next_key)
                    terms[self._keys[shared]] = copy(shared)  # a worker in this process must not keep it alive
                keyed[name] = plan._replace(addition=plan.addition._replace(shared=None)), self._keys[shared]
            elif plan:
                keyed[name] = plan, 0
        self.call("rlc_follow", keyed, terms, resume_at)
        self._sent, self._resume_at = self._sent ^ set(terms), resume_at
