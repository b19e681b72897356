"""Making a fitted bank smaller: dropping entries that do harm, and merging near-duplicates.

Every problem keeps at least one entry, so the evidence still names all that the bank was built from.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from rlc_builder.recipes.stepwise.validation import Validation, clearly_best
from rlc_builder.recipes.stepwise.values import NEIGHBOURS, nearest
from rlc_proto.contents import Contents, Entries
from rlc_proto.retrieval import directions

DUPLICATE_COSINE = 0.9995

_SHARES = (0.02, 0.1)


def drop_harmful(bank: Contents, harm: Tensor, validation: Validation) -> Contents:
    """Tries the bank without its most harmful entries, and keeps a cut only if held-out loss clearly falls."""
    entries = bank.entries
    suspects = _spare(entries, [row for row in harm.argsort(descending=True).tolist() if harm[row] > 0])
    cuts = sorted({min(len(suspects), int(share * len(entries))) for share in (0, *_SHARES)})
    candidates = (bank.derive(entries.take(sorted(set(range(len(entries))) - set(suspects[:cut])))) for cut in cuts)
    return clearly_best(candidates, validation.loss)


def merge_duplicates(bank: Contents) -> Contents:
    """An entry whose key is all but that of an earlier one goes, and the earlier one takes their mean value."""
    entries = bank.entries
    unit = torch.from_numpy(directions(entries.keys, bank.manifest.centre_vector)).float()
    cosines, ids = nearest(unit, unit, NEIGHBOURS)
    twins = torch.where(cosines >= DUPLICATE_COSINE, ids, len(entries)).min(dim=1).values.tolist()
    into = np.arange(len(entries))
    for row in _spare(
        entries, [row for row in reversed(range(len(entries))) if twins[row] < row and twins[twins[row]] >= twins[row]]
    ):
        into[row] = twins[row]
    kept, group, sizes = np.unique(into, return_inverse=True, return_counts=True)
    means = np.zeros((2, len(kept), entries.keys.shape[1]), np.float32)
    for mean, values in zip(means, (entries.process, entries.result), strict=True):
        np.add.at(mean, group, values / sizes[group, None])
    return bank.derive(Entries(entries.keys[kept], means[0], means[1], [entries.evidence[row] for row in kept]))


def _spare(entries: Entries, rows: Iterable[int]) -> list[int]:
    """Those of `rows` that can go, in this order, without a problem losing its last entry."""
    left = Counter(item.problem for item in entries.evidence)
    spare = []
    for row in rows:
        if left[problem := entries.evidence[row].problem] > 1:
            left[problem] -= 1
            spare.append(row)
    return spare
