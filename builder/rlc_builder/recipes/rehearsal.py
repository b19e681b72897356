"""One step of a fit on a stand-in lesson, so that what would fail does so before a teacher is paid."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch

from rlc_builder.lessons import Lesson, Reader, carve
from rlc_builder.recipes.descent import check_finite
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.scratch import Scratch
from rlc_builder.workshop import Workshop
from rlc_evaluator.problems import Problem

_STEP = "Ada had 14 pears and gave 6 of them to Tom, so she has 14 - 6 = 8 pears left.\n\n"
_TOKENS = 1024

_log = logging.getLogger(__name__)


def rehearse(shop: Workshop, problems: Sequence[Problem], layer: int, extends: bool = False) -> None:
    """The lesson is the longest question that fits, with an answer as long as a teacher's may be."""
    reader, codec = Reader(replace(shop, scratch=Scratch())), shop.decoder.codec
    fitting = reader.tokenize([Lesson(problem, "") for problem in problems])
    if not extends:
        carve([reading.lesson for reading in fitting])
    _log.info("Trying one step of a fit before the teacher is asked")
    longest = max(fitting, key=lambda reading: len(reading.ids))
    room = min(_TOKENS, (shop.decoder.context_limit - len(longest.ids)) // 2)
    readings = reader.tokenize([Lesson(longest.lesson.problem, _STEP * (room // len(codec.encode(_STEP))))])
    additions = torch.zeros(
        1 if shop.encoder else len(readings[0].steps), 2 * shop.decoder.anatomy.width, requires_grad=True
    )
    check_finite(torch.autograd.grad(Likelihood(reader, layer).losses(readings, additions).sum(), additions)[0])
