"""Exact nearest neighbours, on an accelerator if there is one."""

import torch
from torch import Tensor


def nearest(queries: Tensor, keys: Tensor, count: int, owners: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Unit vectors [n, width], [entries, width] -> (cosines, ids), [n, count] each, best first.

    With `owners` [entries], the queries are the keys themselves, and none retrieves an entry of its own problem.
    """
    device = torch.accelerator.current_accelerator(check_available=True) or keys.device
    keys, cosines, ids = keys.to(device), [], []
    for start in range(0, len(queries), 1024):
        scores = queries[start : start + 1024].to(device) @ keys.T
        if owners is not None:
            scores.masked_fill_((owners[start : start + 1024, None] == owners).to(device), -torch.inf)
        top = scores.topk(min(count, len(keys)))
        cosines.append(top.values)
        ids.append(top.indices)
    return torch.cat(cosines).cpu(), torch.cat(ids).cpu()
