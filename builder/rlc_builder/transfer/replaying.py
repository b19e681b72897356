"""Computes an entry's key, process and result afresh from its evidence, in any model, at any layer."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from rlc_builder.lessons import Frame
from rlc_builder.recipes.paper.guiding import guidance_of, guided_context
from rlc_builder.recipes.stepwise.values import find_centre, nearest
from rlc_builder.workshop import Workshop
from rlc_client.method.steps import Codec
from rlc_evaluator.problems import problem_in
from rlc_evaluator.progress import progress
from rlc_proto.contents import Contents, Entries
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Evidence
from rlc_proto.retrieval import directions
from rlc_proto.sharing import Target, descendant
from rlc_proto.statemap import carry_threshold
from rlc_proto.vectors import Floats, pack

_log = logging.getLogger(__name__)


class _Span(NamedTuple):
    """A context, and the tokens of it whose mean state is wanted."""

    ids: tuple[int, ...]
    start: int
    end: int


def replay_keys(
    shop: Workshop, evidence: Sequence[Evidence], layer: int, skills: bool = False
) -> tuple[list[int], Floats]:
    """The numbers of those that fit in the model's context, and their keys, for a bank with `skills` or without."""
    spans = [[_question_span(shop, item) if skills else _key_span(shop, item, [])] for item in evidence]
    rows, means = _means(shop, spans, layer, "Comparing states")
    return rows, means.reshape(len(rows), shop.decoder.anatomy.width)


def replay_differences(shop: Workshop, bank: Contents, layer: int) -> Contents:
    """The paper's vectors, from the stored bad step, guidance and corrected step. Nothing is generated."""
    source, evidence = bank.manifest, bank.entries.evidence
    shop = dataclasses.replace(shop, guidance=guidance_of(source))
    rows, means = _means(shop, [_entry_spans(shop, item) for item in evidence], layer, "Replaying entries")
    if not rows:
        raise InvalidInput(f"no entry's evidence fits in this model's context of {shop.decoder.context_limit} tokens")
    if len(rows) < len(evidence):
        _log.warning("%d entries don't fit in the model's context, and are left out", len(evidence) - len(rows))
    keys, plain_last, bad_mean, new_mean, guided_last = means.transpose(1, 0, 2)
    before = bank.entries.take(rows)
    entries = Entries(keys, guided_last - plain_last, new_mean - bad_mean, before.evidence)

    first = torch.tensor([not item.prefix for item in entries.evidence])
    centre = find_centre(torch.from_numpy(keys), first).numpy() if source.centre else None
    similarities = np.stack([_nearest_other(before, source.centre_vector), _nearest_other(entries, centre)])
    side = shop.manifest(layer)
    manifest = descendant(
        source,
        Target(model=side.model),
        "replay",
        side,
        centre=b"" if centre is None else pack(centre),
        settings=source.settings.replace(threshold=carry_threshold(source.settings.threshold, similarities)),
    )
    return Contents(manifest, entries)


def _written(codec: Codec, text: str) -> list[int]:
    """Its tokens as they are where a step follows: many tokenizers spell a blank line otherwise at the very end."""
    longer = codec.encode(text + "A")
    return longer[:-1] if text.endswith("\n") and codec.decode(longer[-1:]) == "A" else codec.encode(text)


def _step_tokens(codec: Codec, prefix: str, step: str) -> list[int]:
    """A step without a blank line ended the answer, with a token that its text does not show."""
    before, whole = _written(codec, prefix), _written(codec, prefix + step)
    tokens = whole[len(before) :] if whole[: len(before)] == before else _written(codec, step)
    return tokens + ([] if "\n\n" in step.lstrip() else codec.end_of_turn)


def _question_span(shop: Workshop, item: Evidence) -> _Span:
    ids, question = Frame(shop.system_prompt).prompt(shop.decoder.codec, problem_in(item).asked)
    return _Span(tuple(ids), *question)


def _key_span(shop: Workshop, item: Evidence, step: Sequence[int]) -> _Span:
    codec = shop.decoder.codec
    prefix = _written(codec, item.prefix)
    context = (*codec.prompt(problem_in(item).asked, shop.system_prompt), *prefix)
    return _Span((*context, *step), len(context) - (len(codec.split(prefix)[-1]) if prefix else 1), len(context))


def _entry_spans(shop: Workshop, item: Evidence) -> list[_Span]:
    """The key; the last context token; the bad step; the corrected one; the last context token under the note."""
    codec = shop.decoder.codec
    key = _key_span(shop, item, _step_tokens(codec, item.prefix, item.bad_step))
    corrected = (*key.ids[: key.end], *_step_tokens(codec, item.prefix, item.corrected_step))
    guided = tuple(guided_context(shop, problem_in(item).asked, _written(codec, item.prefix), item.guidance))
    return [
        key,
        _Span(key.ids, key.end - 1, key.end),
        _Span(key.ids, key.end, len(key.ids)),
        _Span(corrected, key.end, len(corrected)),
        _Span(guided, len(guided) - 1, len(guided)),
    ]


def _means(shop: Workshop, groups: Sequence[Sequence[_Span]], layer: int, label: str) -> tuple[list[int], Floats]:
    """The numbers of the groups that fit in the context, and [those groups, spans, width]. A context is read once."""
    limit, team = shop.decoder.context_limit, shop.team
    rows = [row for row, spans in enumerate(groups) if all(len(span.ids) <= limit for span in spans)]
    wanted: dict[tuple[int, ...], list[tuple[int, int]]] = {}
    for at, row in enumerate(rows):
        for column, span in enumerate(groups[row]):
            wanted.setdefault(span.ids, []).append((at, column))
    contexts = team.mine(list(wanted))
    means = torch.zeros(len(rows), max(map(len, groups), default=0), shop.decoder.anatomy.width)
    with progress(label, len(contexts)) as bar:
        for job, _, states in shop.decoder.states(contexts, [layer]):
            for at, column in wanted[contexts[job]]:
                span = groups[rows[at]][column]
                means[at, column] = states[layer][span.start : span.end].float().mean(dim=0)
            bar.update()
    return rows, team.sum(means).numpy()


def _nearest_other(entries: Entries, centre: Floats | None) -> Floats:
    """Each key's best cosine with a key of another problem. Empty if there is only one problem."""
    _, owners = np.unique([hash(problem_in(item).key) for item in entries.evidence], return_inverse=True)
    unit = torch.from_numpy(directions(entries.keys, centre)).float()
    cosines = nearest(unit, unit, 1, torch.from_numpy(owners))[0][:, 0]
    return cosines[cosines.isfinite()].numpy()
