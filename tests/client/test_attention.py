"""The row-by-row attention that a CPU uses on a wide cache in 16 bits."""

import pytest
import torch

from rlc_client.engines.transformers import attention
from rlc_client.engines.transformers.attention import Cache, PackedCall, Span


@pytest.mark.parametrize(("heads", "shared", "window"), [(4, 4, None), (6, 2, None), (6, 2, 7)])
def test_it_gives_what_the_fused_kernel_gives_in_float32(monkeypatch, heads, shared, window):
    monkeypatch.setattr(attention, "_WIDE_CACHE", 0)
    by_row, calls = attention._attend_by_row, []
    monkeypatch.setattr(attention, "_attend_by_row", lambda *given: calls.append(1) or by_row(*given))
    seeded, module, spans = torch.Generator().manual_seed(0), torch.nn.Identity(), [Span(2, 40, 1), Span(0, 3, 1)]
    held = torch.randn(2, 3, shared, 45, 16, generator=seeded).bfloat16()
    new = [torch.randn(1, count, 2, 16, generator=seeded).bfloat16() for count in (heads, shared, shared)]

    def attend(dtype):
        cache = Cache(3)
        cache.buffers = {(module, number): each.to(dtype, copy=True) for number, each in enumerate(held)}
        monkeypatch.setattr(attention._thread, "current", PackedCall(cache, spans), raising=False)
        return attention._attend(module, *(each.to(dtype) for each in new), sliding_window=window, scaling=0.3)[0]

    torch.testing.assert_close(attend(torch.bfloat16).float(), attend(torch.float32), atol=0.03, rtol=0.03)
    assert calls == [1]
