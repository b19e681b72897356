"""Whether the plugin corrects a model exactly. A few short requests tell, through the engine that will serve."""

import uuid
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from vllm import SamplingParams
from vllm.v1.request import Request

from rlc_client.engines.trial import FIRST, SECOND, TOLERANCE, near
from rlc_client.engines.vllm.plugin.tickets import KEY, Ticket, packed
from rlc_client.method.arrays import Constant
from rlc_client.method.corrections import Addition, Plan
from rlc_client.method.skills import SharedTerms
from rlc_proto.errors import InvalidInput
from rlc_proto.retrieval import Correction
from rlc_proto.skills import Terms
from rlc_proto.vectors import Floats

_RANK = 4
_TOKENS = 4
_FLOAT32_TOLERANCE = 0.01


class Observed(NamedTuple):
    """Each request's logits by the number of tokens read, and each block's outputs [tokens, width] in call order."""

    logits: Mapping[str, Mapping[int, Floats]]
    states: Mapping[int, Floats]


class Prompt(NamedTuple):
    """The buffers correct it by its `ticket`, and the method's own code by its `plan`."""

    ids: list[int]
    ticket: Ticket | None = None
    plan: Plan | None = None


class Trial:
    """`core` is vLLM's EngineCore, with the plugin's worker and no requests."""

    def __init__(self, core: Any) -> None:
        self._core, model = core, core.vllm_config.model_config
        self._depth, self._width = model.get_total_num_hidden_layers(), model.get_hidden_size()
        precise = str(model.dtype) == "torch.float32" and core.vllm_config.device_config.device_type == "cpu"
        self.tolerance = _FLOAT32_TOLERANCE if precise and not model.quantization else TOLERANCE

    def settle(self) -> None:
        """Finds out how the blocks put out their states. Raises InvalidInput if they can't be corrected."""
        for in_parts in (True, False):  # Granite's and Cohere's blocks return a whole state, and a leftover
            self.call("rlc_read_in_parts", in_parts)
            if self._reads_whole_states():
                return
        raise InvalidInput("what its blocks put out is not the whole of the model's state")

    def error(self) -> float:
        """How far the served logits are from the method's, as a share of the difference that corrections make.

        Two skills and a plain request share a batch. The method reads each context afresh, with no cache or graph.
        """
        prompts = [self.corrected(FIRST, _RANK, 0), Prompt(SECOND), self.corrected([*SECOND, *FIRST], _RANK, 1)]
        written, logits, _ = self._observe(prompts, _TOKENS, defined=False)
        self.drop(prompts)
        served, contexts = [], []
        for prompt, tokens, own in zip(prompts, written, logits, strict=True):
            for count in (0, _TOKENS - 1):
                served.append(own[len(prompt.ids) + count])
                contexts.append(Prompt(prompt.ids + tokens[:count], plan=prompt.plan))
        wanted, plain = self._define(contexts)[0], self._define([Prompt(each.ids) for each in contexts])[0]
        return float(np.linalg.norm(np.array(served) - wanted) / np.linalg.norm(plain - wanted))

    def states(self, ids: list[int]) -> Floats:
        """[blocks, tokens, width]."""
        return self._read(ids)[1]

    def corrected(self, ids: list[int], rank: int, seed: int) -> Prompt:
        """With a random skill, whose terms add up to about the size of a state. The workers keep it until `drop`."""
        rng, depth, width = np.random.default_rng(seed), self._depth, self._width

        def normal(*shape: int, scale: Any = 1) -> Floats:
            return np.asarray(scale * rng.standard_normal(shape), np.float32)

        sizes = self._sizes[:, None] / depth**0.5
        gain, bias = normal(depth, 2, scale=sizes / 2), normal(depth, 2, width, scale=sizes[:, None] / 2)
        down, up = (
            normal(depth, width, rank, scale=width**-0.5),
            normal(depth, rank, width, scale=(rank * depth) ** -0.5),
        )
        shared = SharedTerms(Terms(np.array([0.8, 0.5], np.float32), gain, bias, down, up), depth)
        hit, (key, data) = Correction(normal(width), normal(width), (0,), (1.0,)), packed(shared, 0)
        self.call("rlc_keep", key, data)
        start = len(ids) - 1
        plan = Plan(0, True, start, 1, None, Addition.of(hit, (1, 1), shared), whole_turn=True)
        return Prompt(ids, Ticket.of(hit, (1, 1), shared, key, 1, start), plan)

    def drop(self, prompts: Sequence[Prompt]) -> None:
        for key in {prompt.ticket.skill for prompt in prompts if prompt.ticket}:
            self.call("rlc_drop", key)

    def run(self, prompts: Mapping[str, Prompt], tokens: int) -> list[list[int]]:
        """The greedy tokens of these requests, by their names. They share no cache with any other."""
        core, written = self._core, {name: list[int]() for name in prompts}
        for name, (ids, ticket, _) in prompts.items():
            parameters = SamplingParams(temperature=0, max_tokens=tokens, ignore_eos=True, extra_args={KEY: ticket})
            core.add_request(
                Request(name, ids, parameters, None, cache_salt=name, block_hasher=core.request_block_hasher)
            )
        while core.scheduler.has_requests() or core.batch_queue:
            for outputs in (core.step_fn()[0] or {}).values():
                for output in outputs.outputs:
                    written[output.request_id] += output.new_token_ids
        return list(written.values())

    def call(self, method: str, *arguments: object) -> Any:
        """On every worker. Returns the first one's answer."""
        return self._core.collective_rpc(method, args=arguments)[0]

    @cached_property
    def _sizes(self) -> Floats:
        """[blocks]: the size of a usual component of a state."""
        sizes: Floats = np.median(np.abs(self.states(FIRST)[:, -1]), axis=1)
        return sizes

    def _reads_whole_states(self) -> bool:
        """Given the difference between two contexts' last states, one must predict as the other does."""
        (first, ours), (second, theirs), last = self._read(FIRST), self._read(SECOND), len(SECOND) - 1
        difference = Constant(np.tile(ours[-1, -1] - theirs[-1, -1], (2, 1, 1)))
        plan = Plan(self._depth - 1, False, last, last, None, Addition(difference, (1, 1), None), whole_turn=True)
        return near(self._define([Prompt(SECOND, plan=plan)])[0][0], first, second)

    def _read(self, ids: list[int]) -> tuple[Floats, Floats]:
        """The plain model's last logits, and its states."""
        logits, states = self._define([Prompt(ids)])
        for block in range(self._depth):
            if block not in states or states[block].shape != (len(ids), self._width):
                raise InvalidInput(f"block {block} does not put out one state for each token")
        return logits[0], np.stack([states[block] for block in range(self._depth)])

    def _define(self, prompts: Sequence[Prompt]) -> tuple[Floats, Mapping[int, Floats]]:
        _, logits, states = self._observe(prompts, 1, defined=True)
        return np.stack([own[len(prompt.ids)] for prompt, own in zip(prompts, logits, strict=True)]), states

    def _observe(
        self, prompts: Sequence[Prompt], tokens: int, defined: bool
    ) -> tuple[list[list[int]], list[Mapping[int, Floats]], Mapping[int, Floats]]:
        requests = named(prompts)
        plans = {name: prompt.plan for name, prompt in requests.items() if prompt.plan}
        self.call("rlc_observe", plans if defined else None)
        written = self.run(requests, tokens)
        logits, states = self.call("rlc_observed")
        return written, [logits[name] for name in requests], states


def named(prompts: Sequence[Prompt]) -> dict[str, Prompt]:
    return {f"rlc-{uuid.uuid4().hex}": prompt for prompt in prompts}
