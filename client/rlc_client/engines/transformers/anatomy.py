"""Finds a transformers model's blocks and reaches into them. It knows nothing of banks or steps."""

import inspect
import sys
import threading
import weakref
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import GenerationMixin

from rlc_client.engines.transformers.eager import uncompiled
from rlc_client.method.engine import check_context
from rlc_proto.errors import InvalidInput

Edit = Callable[[Tensor], Tensor]
"""Takes a block's output [tokens, width] and returns what the next block shall see."""


_turns: weakref.WeakKeyDictionary[nn.Module, threading.RLock] = weakref.WeakKeyDictionary()


class Anatomy:
    """The blocks of a causal language model, found by watching it run on two tokens."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.core = _core_of(model)
        """The transformers model itself, inside any wrapper of PEFT's or torch.compile's."""
        self.config = self.core.config.get_text_config()
        self.num_layers: int = self.config.num_hidden_layers
        self.context_limit: int = getattr(self.config, "max_position_embeddings", None) or sys.maxsize
        self.long_beyond = _long_beyond(getattr(self.config, "rope_parameters", None))
        """A call that goes past so many positions encodes all of them in another way, as Phi-3's long rope does."""
        self.positions_depend_on_length = self.long_beyond < self.context_limit
        device = self.core.get_input_embeddings().weight.device  # offloaded, its hook moves the tokens for it
        self.device: torch.device = device if device.type != "meta" else torch.device("cpu")
        self.plain_weights = all(type(each) is nn.Parameter and not each.is_meta for each in model.parameters())
        """Neither quantised, sharded nor offloaded."""
        self._modules = list(model.modules())
        self._turn = _turns.setdefault(self.core, threading.RLock())
        self.blocks, output = self._find_blocks()
        accepted = "logits_to_keep" in inspect.signature(self.core.forward).parameters
        self.trims = accepted and _state(self._find_blocks(logits_to_keep=1)[1]).shape != _state(output).shape
        """Asked for the last token's logits, it runs its last blocks on that token alone, as Gemma 4 does."""
        self._extra_outputs = None if isinstance(output, Tensor) else len(output) - 1
        self._stream: int | None = getattr(self.config, "altup_active_idx", None)
        """Of the several that Gemma 3n's blocks put out, the one that attention and the MLP read."""
        state = _state(output) if self._stream is None else _state(output)[self._stream]
        if state.shape[:-1] != (1, 2):
            raise InvalidInput(
                f"the blocks of {type(self.core).__name__} put out {list(state.shape)} for two tokens, "
                "so it has no single state a token to correct"
            )
        self.width: int = state.shape[-1]
        self.dtype: torch.dtype = state.dtype
        # An accelerator may multiply float32 in a shorter format.
        self._tolerance = 0.1 if self.dtype != torch.float32 else 1e-3 if self.device.type == "cpu" else 1e-2

    def agree(self, found: Tensor, wanted: Tensor) -> bool:
        """Whether they differ only by this model's rounding."""
        return bool((found.float() - wanted.float()).norm() <= self._tolerance * wanted.float().norm())

    def check_context(self, tokens: int, writes: bool = True) -> None:
        check_context(tokens, self.context_limit, writes)

    def _find_blocks(self, **options: Any) -> tuple[nn.ModuleList, Any]:
        """The outermost list as long as the model is deep whose last member runs on text; a vision tower's does not."""
        lists = [m for m in self.model.modules() if isinstance(m, nn.ModuleList) and len(m) == self.num_layers]
        outputs: dict[nn.Module, Any] = {}
        with self.evaluating(), ExitStack() as stack, torch.no_grad():
            for blocks in lists:
                stack.enter_context(blocks[-1].register_forward_hook(lambda m, _, out: outputs.update({m: out})))
            self.model(input_ids=torch.zeros(1, 2, dtype=torch.long, device=self.device), use_cache=False, **options)
        for blocks in lists:
            if blocks[-1] in outputs:
                return blocks, outputs[blocks[-1]]
        raise InvalidInput(f"found no list of {self.num_layers} blocks that runs hooks in {type(self.core).__name__}")

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Inside the block the model is this thread's, uncompiled, and without dropout."""
        with self._turn, uncompiled():
            training = [module for module in self._modules if module.training]
            for module in training:
                module.training = False
            try:
                yield
            finally:
                for module in training:
                    module.training = True

    @contextmanager
    def editing(self, edits: dict[int, Edit]) -> Iterator[None]:
        """Passes the output of each given block through its edit, with the tokens of all rows side by side."""

        def edited(edit: Edit, state: Tensor) -> Tensor:
            if (stream := self._stream) is None:
                return edit(state.flatten(0, 1)).unflatten(0, state.shape[:2])  # type: ignore[no-any-return]
            return state.select_scatter(edit(state[stream].flatten(0, 1)).unflatten(0, state.shape[1:3]), 0, stream)

        def hook(edit: Edit) -> Callable[..., Any]:
            def apply(_module: nn.Module, _inputs: Any, output: Any) -> Any:
                return edited(edit, output) if isinstance(output, Tensor) else (edited(edit, output[0]), *output[1:])

            return apply

        with self._turn, ExitStack() as stack:
            for layer, edit in edits.items():
                stack.enter_context(self.blocks[layer].register_forward_hook(hook(edit)))
            yield

    @contextmanager
    def resuming(self, layer: int, states: Tensor, skip: bool | None = None) -> Iterator[None]:
        """Has block `layer` put out `states` [tokens, width]. Those up to it are skipped, if they are `skippable`.

        The model's own forward still makes positions and logits, so nothing about them is assumed here.
        """
        skipped = layer + 1 if (layer < self.skippable if skip is None else skip) else 0
        put_out = self.editing({layer: lambda hidden: states.to(hidden.device, self.dtype)})
        with put_out, self.skipping(slice(skipped)):
            yield

    @cached_property
    @torch.no_grad()
    def skippable(self) -> int:
        """How many of the first blocks hand on nothing but their output. Some of Gemma 4's lend their keys."""
        ids, states = torch.tensor([[3, 1, 4]], device=self.device), dict[int, Tensor]()

        def needed(layer: int) -> bool:
            try:
                with self.evaluating(), self.resuming(layer, states[layer], skip=True):
                    return not self.agree(self.model(input_ids=ids, use_cache=False).logits, wanted)
            except (KeyError, TypeError, ValueError, AttributeError):  # it looked for what a skipped block leaves
                return True

        with self.evaluating(), self.editing({n: partial(states.setdefault, n) for n in range(self.num_layers)}):
            wanted = self.model(input_ids=ids, use_cache=False).logits
        lower = range(self.num_layers - 1)
        return bisect_left(lower, True, key=needed) if lower and needed(lower[-1]) else self.num_layers

    @contextmanager
    def skipping(self, which: slice) -> Iterator[None]:
        """These blocks pass on what they are given."""

        def skip(*args: Any, **kwargs: Any) -> Any:
            hidden = args[0] if args else kwargs["hidden_states"]
            return hidden if self._extra_outputs is None else (hidden, *[None] * self._extra_outputs)

        skipped = list(self.blocks)[which]
        with self._turn:
            own = [vars(block).get("forward") for block in skipped]  # accelerate puts its own there
            for block in skipped:
                vars(block)["forward"] = skip
            try:
                yield
            finally:
                for block, forward in zip(skipped, own, strict=True):
                    if forward is None:
                        del vars(block)["forward"]
                    else:
                        vars(block)["forward"] = forward

    @torch.no_grad()
    def read_out(self, states: Tensor) -> Tensor:
        """[tokens, width] of any block -> logits [tokens, vocabulary]: the final norm, then the head."""
        ids = torch.zeros(1, len(states), dtype=torch.long, device=self.device)
        with self.evaluating(), self.resuming(self.num_layers - 1, states, skip=True):
            logits: Tensor = self.model(input_ids=ids, use_cache=False).logits[0]
        return logits.float()


def _long_beyond(rope: Any) -> int:
    """`rope` is one set of parameters, or one for each type of block."""
    if not isinstance(rope, dict):
        return sys.maxsize
    if rope.get("rope_type") == "longrope":
        return int(rope["original_max_position_embeddings"])
    return min(map(_long_beyond, rope.values()), default=sys.maxsize)


def _state(output: Any) -> Tensor:
    state: Tensor = output if isinstance(output, Tensor) else output[0]
    return state


def _core_of(model: Any) -> Any:
    modules = model.modules() if isinstance(model, nn.Module) else ()
    core = next((module for module in modules if isinstance(module, GenerationMixin)), None)
    if core is None or getattr(core.config, "is_encoder_decoder", False):
        raise InvalidInput(f"{type(model).__name__} is not a transformers causal language model")
    if getattr(getattr(model, "active_peft_config", None), "is_prompt_learning", False):
        raise InvalidInput("a PEFT model with a learned prompt can't be corrected: its virtual tokens shift every step")
    return core
