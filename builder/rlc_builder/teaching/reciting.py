"""Fits a value that makes the model say one answer, however the question is worded.

The check has settled what is being asked, so the model has no more use for the question, whose words would only lead
it astray. The terms that these fixes share therefore blank it: they add the state of a text's first token, where
attention rests when it has nothing to read, and take that away again at the last block. There the process vector
picks the answer's first token. The result vector acts on the answer's tokens, in the upper two thirds of the blocks.
So a step of the fit runs only those tokens, through only those blocks.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, cycle

import torch
from torch import Tensor

from rlc_builder.lessons import Frame, Lesson, Reader, Reading
from rlc_builder.recipes.descent import check_finite
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.teaching import values
from rlc_builder.workshop import Workshop
from rlc_client.engines.transformers.terms import Shared
from rlc_evaluator.progress import progress
from rlc_proto.contents import Contents
from rlc_proto.skills import Terms, terms_name

_FIRST_RATE, _LEAST_RATE, _STEPS_TO_HALF_RATE = 1.2, 0.35, 12
"""The gains carry the size of each block's states, so these suit any model."""
_BLANK_SIZE = 16
"""In lengths of an ordinary state near the output."""
_WHOLE_ANSWER, _EACH_TOKEN, _STEPS_FOR_WHOLE = 0.75, 0.55, 20
"""An answer with this probability mostly survives sampling too. In a long one, each token need only be likeliest."""
_ANSWER_TOKENS_A_CALL, _TOKENS_A_CALL = 256, 4096
_SAMPLE = "The parcel left on Tuesday, and 3 of its 12 boxes came back. Nobody knows why."
_UNRELATED = (
    (
        Frame("You are the support agent of a shop. Be friendly and thorough."),
        "hello!! i ordered a lamp last week and its still not here, what do i do? thanks",
    ),
    (
        Frame("You are a helpful assistant.", (("Who was Ada Lovelace?", "She was an English mathematician."),)),
        "Can you help me with something?",
    ),
    (Frame("", (("Hi", "Hello! What can I do for you?"),)), "Opening hours?"),
)


@dataclass(frozen=True, eq=False)
class _Context(Reading):
    """A reading of one step, whose prompt is blanked from `blanked_from` on."""

    blanked_from: int = 0


class _BlankingReader(Reader):
    """Its states are those that the terms leave at their first block, so a fit need not run the question again."""

    def __init__(self, shop: Workshop, blank: Tensor) -> None:
        super().__init__(dataclasses.replace(shop, encoder=None))  # so that only the answer's tokens are fitted
        self._blank = blank

    def all_states(self, readings: Sequence[Reading], layer: int) -> list[Tensor]:
        found = [states.clone() for states in super().all_states(readings, layer)]
        for reading, states in zip(readings, found, strict=True):
            assert isinstance(reading, _Context)
            states[reading.blanked_from : reading.steps[0][0]] += self._blank.to(states.dtype)
        return found


class Reciter:
    """For fixes of `bank`. They act through its `terms`."""

    def __init__(self, shop: Workshop, bank: Contents) -> None:
        self._shop, self._bank, manifest = dataclasses.replace(shop, encoder=bank.manifest.encoder), bank, bank.manifest
        self._first = max(manifest.layer, manifest.num_layers // 3)
        self._blocks, self._skipped = manifest.num_layers - manifest.layer, self._first - manifest.layer
        self._alphas = manifest.settings.alpha_process, manifest.settings.alpha_result

    @cached_property
    def terms(self) -> bytes:
        """Those of the bank's earlier fixes of this kind, or new ones."""
        manifest, decoder, skipped = self._bank.manifest, self._shop.decoder, self._skipped
        for number in (number for number, skill in enumerate(manifest.skills) if skill.checked):
            gain = Terms.from_bytes(data := self._bank.attachments[terms_name(number)], manifest.width).gain
            if len(gain) == self._blocks and gain[-1, 0] and not gain[:-1, 0].any() and not gain[:skipped].any():
                return data
        layers = range(self._first, manifest.num_layers)
        ((_, _, found),) = decoder.states([decoder.codec.bare_prompt(_SAMPLE)[: decoder.context_limit - 1]], layers)
        states = torch.stack([found[layer].float() for layer in layers])
        spreads = states[:, 1:].std(dim=1).median(dim=1).values.numpy()
        length = states[len(states) * 4 // 5, 1:].norm(dim=1).median()
        blank = (_BLANK_SIZE * length * torch.nn.functional.normalize(states[len(states) // 4, 0], dim=0)).numpy()
        terms = Terms.zeros(self._blocks, manifest.width, 1)
        terms.gain[-1, 0], terms.gain[skipped:, 1] = 1.5 * spreads[-1], spreads / len(spreads)
        terms.bias[skipped, 0] += blank
        terms.bias[-1, 0] -= blank
        terms.scale[:] = [1 / (alpha or 1) for alpha in self._alphas]
        return terms.to_bytes()

    def fit(
        self, fixes: Sequence[Sequence[Lesson]], in_a_row: int, on_done: Callable[[int], object]
    ) -> tuple[Tensor, list[bool]]:
        """[fixes, 2 width]: one value for each fix's lessons, which have one text and fit in the model's context.

        A value is left alone once its answer is sure in so many contexts `in_a_row`. The second result tells which
        came that far.
        """
        contexts = list(map(self._contexts, fixes))
        self._reader.read([each for own in contexts for each in own], [self._first], "Reading lessons")
        found = [torch.zeros(2 * self._bank.manifest.width, requires_grad=True) for _ in fixes]
        optimiser, runs = torch.optim.Adam(found, betas=(0.75, 0.95)), [0] * len(fixes)
        most_steps = [values.FIX_STEPS * (0.4 + (len(own.ids) - own.steps[0][0]) / 50) for own, *_ in contexts]
        if len(fixes) > 1:  # a context that many share is then read only once
            self._losses(contexts[0], torch.zeros(len(contexts[0]), len(found[0])))
        with progress("Fitting fixes", len(fixes)) as bar:
            for step in count():
                if not (unsure := [n for n, run in enumerate(runs) if run < in_a_row and step < most_steps[n]]):
                    break
                optimiser.zero_grad()
                optimiser.param_groups[0]["lr"] = max(_LEAST_RATE, _FIRST_RATE / (1 + step / _STEPS_TO_HALF_RATE))
                for group in _in_calls({n: contexts[n][step % len(contexts[n])] for n in unsure}):
                    for n, losses, gradient in zip(group, *self._pull(group, found), strict=True):
                        runs[n], found[n].grad = (runs[n] + 1, None) if _is_sure(losses, step) else (0, gradient)
                        bar.update(runs[n] == in_a_row)
                optimiser.step()
                on_done(runs.count(in_a_row))
        return torch.stack(found).detach(), [run == in_a_row for run in runs]

    def _contexts(self, lessons: Sequence[Lesson]) -> list[Reading]:
        """The fix's own wordings, among unrelated questions of other lengths and in other conversations."""
        own = self._reader.tokenize(lessons)
        answer, unrelated, found = own[0].ids[own[0].steps[0][0] :], cycle(self._unrelated), list[Reading]()
        for reading in own:
            prompts = [(reading.ids[: -len(answer)], reading.question)]
            prompts += [next(unrelated) for _ in range(max(1, len(_UNRELATED) // len(own)))]
            for at, (prompt, question) in enumerate(prompts):
                if (end := len(prompt) + len(answer)) <= self._shop.decoder.context_limit:
                    # What comes before a reading's question is computed once for all that have the same.
                    span = (len(prompt) - 1, len(prompt)) if at and self._shop.decoder.packs else question
                    found.append(_Context(lessons[0], [*prompt, *answer], [(len(prompt), end)], span, question[0]))
        return found

    @cached_property
    def _unrelated(self) -> list[tuple[list[int], tuple[int, int]]]:
        return [frame.prompt(self._shop.decoder.codec, question) for frame, question in _UNRELATED]

    def _pull(self, readings: dict[int, Reading], found: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """For each reading, its tokens' losses, and its gradient with each half at unit length."""
        own = torch.stack([found[n] for n in readings]).detach().requires_grad_()
        losses = self._losses(list(readings.values()), own)
        (gradient,) = torch.autograd.grad(torch.cat(losses).sum(), own)
        check_finite(gradient)
        halves = torch.nn.functional.normalize(gradient.unflatten(1, (2, -1)), dim=2)
        return [each.detach() for each in losses], list(halves.flatten(1))

    def _losses(self, readings: Sequence[Reading], own: Tensor) -> tuple[Tensor, ...]:
        terms = {block - self._skipped: term for block, term in self._shared.terms.items() if block >= self._skipped}
        if isinstance(self._reader, _BlankingReader):
            terms[0] = terms[0]._replace(bias=torch.zeros_like(terms[0].bias))
        return self._likelihood.token_losses(readings, own, terms, self._strengths)

    @cached_property
    def _reader(self) -> Reader:
        """A model whose rows can't be packed runs every token in each step anyway."""
        blank = self._strengths[0] * self._shared.terms[self._skipped].bias[0]
        return _BlankingReader(self._shop, blank) if self._shop.decoder.packs else Reader(self._shop)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._reader, self._first)

    @cached_property
    def _shared(self) -> Shared:
        return Shared(Terms.from_bytes(self.terms, self._bank.manifest.width), self._blocks)

    @property
    def _strengths(self) -> tuple[float, float]:
        return self._alphas[0] * self._shared.scale[0], self._alphas[1] * self._shared.scale[1]


def _is_sure(losses: Tensor, step: int) -> bool:
    if step < _STEPS_FOR_WHOLE:
        return float(losses.sum()) < -math.log(_WHOLE_ANSWER)
    return float(losses.max()) < -math.log(_EACH_TOKEN)


def _in_calls(readings: dict[int, Reading]) -> Iterator[dict[int, Reading]]:
    group, answers, tokens = dict[int, Reading](), 0, 0
    for number, reading in readings.items():
        group[number] = reading
        answers, tokens = answers + len(reading.ids) - reading.steps[0][0], tokens + len(reading.ids)
        if answers >= _ANSWER_TOKENS_A_CALL or tokens >= _TOKENS_A_CALL:
            yield group
            group, answers, tokens = {}, 0, 0
    if group:
        yield group
