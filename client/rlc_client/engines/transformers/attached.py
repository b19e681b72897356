"""The caller's own `model.generate`, corrected.

transformers still prepares the call: its settings, logits processors and stopping criteria. Only the loop that
feeds the model is ours, through `custom_generate`, since a step's cache must be made clean when the step ends.
A bank with an encoder has no such steps, so with it beam search and the like run in transformers' own loop.
"""

import dataclasses
import inspect
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationMixin, StoppingCriteriaList, StopStringCriteria
from transformers.generation.utils import GenerateDecoderOnlyOutput

from rlc_client.engines.transformers.devices import indices
from rlc_client.engines.transformers.hooked import correcting
from rlc_client.method.advisor import Advisor
from rlc_client.method.batch import answer_of, step_of
from rlc_client.method.decoder import Decoder
from rlc_client.method.jobs import Job, Outcome
from rlc_client.method.request_state import RequestState, look_up_waiting
from rlc_client.method.steps import Answer, Message
from rlc_client.method.turns import Turn
from rlc_proto.errors import InvalidInput
from rlc_proto.retrieval import Lookup

# Each setting that asks for another loop than ours: what it is called, and its values that don't.
_REFUSED: dict[str, tuple[str, tuple[object, ...]]] = {
    "num_beams": ("beam search", (1,)),
    "constraints": ("constrained beam search", ()),
    "force_words_ids": ("constrained beam search", ()),
    "penalty_alpha": ("contrastive search", (0,)),
    "dola_layers": ("DoLa decoding", ()),
    "assistant_model": ("assisted generation", ()),
    "assistant_early_exit": ("assisted generation", ()),
    "prompt_lookup_num_tokens": ("prompt lookup decoding", ()),
    "guidance_scale": ("classifier-free guidance", (1,)),
    "token_healing": ("token healing", (False,)),
    "output_attentions": ("a call that returns attentions", (False,)),
    "output_hidden_states": ("a call that returns hidden states", (False,)),
    "synced_gpus": ("generation in step across GPUs", (False,)),
    "custom_generate": ("a custom decoding loop", ()),
    "inputs_embeds": ("a prompt given as embeddings", ()),
    "position_ids": ("a prompt with positions of its own", ()),
    **dict.fromkeys(("cache", "past_key_values", "cache_params"), ("a call that brings its own cache", ())),
}
_OWN_LOOP = {"num_beams", "assistant_model", "prompt_lookup_num_tokens", "output_attentions", "output_hidden_states"}
"""Those of them that a bank with an encoder can correct."""
_NEUTRAL_PENALTIES = {"repetition_penalty": 1.0, "no_repeat_ngram_size": 0}
_PREPARED = {"attention_mask", "position_ids", "cache", "cache_position", "use_cache", "logits_to_keep"}

_log = logging.getLogger(__name__)


class Attachment:
    """What `Corrector.attach` yields. `answers` are those of the last `generate` call, one for each row."""

    def __init__(self, decoder: Decoder, advise: Callable[[], tuple[Advisor, str]]) -> None:
        self.answers: list[Answer] = []
        self._decoder = decoder
        self._advise = advise
        self._told = False

    @contextmanager
    def installed(self) -> Iterator["Attachment"]:
        model = self._decoder.anatomy.core
        own = vars(model).get("generate")
        if isinstance(getattr(getattr(own, "func", None), "__self__", None), Attachment):
            raise InvalidInput("a corrector is attached to this model already; leave its block first")
        vars(model)["generate"] = partial(self._generate, model.generate)
        try:
            yield self
        finally:
            del vars(model)["generate"]
            if own:
                vars(model)["generate"] = own

    def _generate(self, generate: Callable[..., Any], *arguments: Any, **given: Any) -> Any:
        names = list(inspect.signature(GenerationMixin.generate).parameters)[1:]
        given |= dict(zip(names, arguments, strict=False))
        defaults = self._decoder.anatomy.core.generation_config

        def setting(name: str) -> Any:
            found = given.get(name), getattr(given.get("generation_config"), name, None), getattr(defaults, name, None)
            return next((value for value in found if value is not None), None)

        advisor, system_prompt = self._advise()
        encoded, own_loop = bool(advisor.bank and advisor.bank.manifest.encoder), False
        for name, (what, harmless) in _REFUSED.items():
            asked = (value := setting(name)) is not None and (isinstance(value, Tensor) or value not in harmless)
            if asked and not (own_loop := encoded and name in _OWN_LOOP):
                remedy = "greedy decoding or sampling" + ", or a bank with an encoder" * (name in _OWN_LOOP)
                raise InvalidInput(f"attach() can't correct {what} ({name}); use {remedy}")
        if given.get("cache_implementation") == "paged":
            raise InvalidInput("attach() can't correct a paged cache; `solve` and `rlc serve` batch continuously")
        if own_loop:
            return self._generate_hooked(generate, given, advisor, system_prompt)
        for name, neutral in () if setting("do_sample") else _NEUTRAL_PENALTIES.items():
            if name not in given and setting(name) == getattr(defaults, name, None) not in (None, neutral):
                if not self._told:
                    _log.warning("greedy decoding ignores the model's own %s; pass it to generate to keep it", name)
                given[name], self._told = neutral, True
        if stop_strings := setting("stop_strings"):  # transformers keeps the tokenizer from a custom loop's criteria
            criterion = StopStringCriteria(given.get("tokenizer") or self._decoder.codec.tokenizer, stop_strings)
            criteria = StoppingCriteriaList([*(given.get("stopping_criteria") or ()), criterion])
            given |= {"stop_strings": None, "stopping_criteria": criteria}
        given["custom_generate"] = partial(self._loop, advisor, system_prompt, given.get("streamer"))
        return generate(**given)

    def _generate_hooked(
        self, generate: Callable[..., Any], given: dict[str, Any], advisor: Advisor, system_prompt: str
    ) -> Any:
        prompts = next((given[name] for name in ("inputs", "input_ids") if given.get(name) is not None), None)
        if prompts is None:
            raise InvalidInput("attach() needs the prompt's input_ids")
        mask = given.setdefault("attention_mask", torch.ones_like(prompts))
        if not mask[:, -1].all():
            raise InvalidInput("transformers' own loop needs prompts that are padded on the left")
        codec, steering, requests = self._decoder.codec, advisor.steering, []
        assert steering
        contexts = _contexts(prompts, {"attention_mask": mask})
        for number, context in enumerate(contexts):
            turn = codec.find_question(context, system_prompt)
            advisor.expect(number, turn.text, context, self._before(advisor, context, turn, system_prompt))
            requests.append(RequestState(number, steering, len(context), turn.tokens))
        look_up_waiting(requests)
        tracks = [None if request.idle else request for request in requests]
        with correcting(self._decoder.anatomy, tracks, [len(context) for context in contexts]):
            output = generate(**given)
        rows = getattr(output, "sequences", output)[:, prompts.shape[1] :].tolist()
        each = len(rows) // len(contexts)
        self.answers = [self._answer(row, requests[at // each].found) for at, row in enumerate(rows)]
        for number in range(len(contexts)):
            first = advisor.finish(Outcome(number, self.answers[number * each], {}))
            told = {name: getattr(first, name) for name in ("bank_probability", "fixes", "turned_away")}
            for at in range(number * each, (number + 1) * each):
                self.answers[at] = dataclasses.replace(self.answers[at], **told)
        return output

    def _before(self, advisor: Advisor, context: list[int], turn: Turn, system_prompt: str) -> list[Message]:
        """Only checked fixes have use for the earlier turns."""
        wanted = advisor.bank and advisor.bank.manifest.checked
        return self._decoder.codec.turns_before(context, turn, system_prompt) if wanted else []

    def _answer(self, row: list[int], found: Lookup) -> Answer:
        codec = self._decoder.codec
        ids = row[: next((at + 1 for at, token in enumerate(row) if token in codec.stop_ids), None)]
        steps = [step_of(codec.decode(step), step, found) for step in codec.split(ids)]
        return answer_of(codec, ids, steps)

    def _loop(
        self,
        advisor: Advisor,
        system_prompt: str,
        streamer: Any,
        _model: Any,
        input_ids: Tensor,
        logits_processor: Any,
        stopping_criteria: Any,
        generation_config: Any,
        **inputs: Any,
    ) -> Any:
        try:
            prepared = input_ids, logits_processor, stopping_criteria, generation_config, inputs
            return self._decode(advisor, system_prompt, streamer, *prepared)
        finally:
            if streamer:  # after a failure too, or whoever reads it would wait for ever
                streamer.end()

    def _decode(
        self,
        advisor: Advisor,
        system_prompt: str,
        streamer: Any,
        sequences: Tensor,
        process: Any,
        should_stop: Any,
        config: Any,
        inputs: dict[str, Any],
    ) -> Any:
        contexts, device = _contexts(sequences, inputs), sequences.device
        batch = self._decoder.batch(len(contexts), tokens_a_pass=math.inf)
        for context in contexts:
            turn = self._decoder.codec.find_question(context, system_prompt)
            job = Job(context, config.max_length - sequences.shape[1], ignore_eos=True, question=turn.tokens)
            before = self._before(advisor, context, turn, system_prompt)
            advisor.expect(batch.add(job, advisor.steering), turn.text, context, before)
        batch.share()

        padding = 0 if config._pad_token_tensor is None else int(config._pad_token_tensor)
        kept: dict[str, list[Tensor]] = {
            name: []
            for name in ("scores", "logits")
            if config.return_dict_in_generate and getattr(config, f"output_{name}")
        }
        outcomes: list[Outcome] = []
        while batch:
            predicted, running = batch.predict().to(device, torch.float32), batch.running
            rows = indices(running, device)
            logits = predicted.new_zeros(len(contexts), predicted.shape[1]).index_copy_(0, rows, predicted)
            scores = process(sequences, logits.clone() if "logits" in kept else logits)
            for name, seen in kept.items():
                seen.append(scores if name == "scores" else logits)
            chosen = torch.multinomial(scores.softmax(dim=-1), 1)[:, 0] if config.do_sample else scores.argmax(dim=-1)
            tokens = torch.full_like(chosen, padding).index_copy_(0, rows, chosen[rows])
            sequences = torch.cat([sequences, tokens[:, None]], dim=1)
            stopping = should_stop(sequences, tuple(kept["scores"]) if "scores" in kept else None)
            written, stopped = torch.stack([tokens, stopping]).cpu()
            if streamer:
                streamer.put(written)
            outcomes += batch.accept(written[running].tolist())
            outcomes += [batch.stop(job) for job in batch.running if stopped[job]]

        self.answers = [advisor.finish(outcome) for outcome in sorted(outcomes, key=lambda outcome: outcome.job)]
        if not config.return_dict_in_generate:
            return sequences
        fields: dict[str, Any] = {"sequences": sequences, **{name: tuple(seen) for name, seen in kept.items()}}
        return GenerateDecoderOnlyOutput(**fields)


def _contexts(input_ids: Tensor, inputs: dict[str, Any]) -> list[list[int]]:
    """Each row without its padding, on whichever side that is."""
    for name, value in inputs.items():
        empty = (name.endswith("token_type_ids") and not value.any()) if isinstance(value, Tensor) else not value
        if name not in _PREPARED and not empty:
            raise InvalidInput(f"attach() corrects text alone, and can't pass {name} on to the model")
    mask = inputs.get("attention_mask")
    ids = input_ids.cpu()
    return (
        ids.tolist() if mask is None else [row[real].tolist() for row, real in zip(ids, mask.cpu().bool(), strict=True)]
    )
