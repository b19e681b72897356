"""`rlc-bank erase`."""

import pytest

from rlc_client import Conflict
from rlc_proto.bankfile import write_bank_file
from tests.support.banks import random_bank
from tests.support.commands import as_json, invoke


def test_a_forgotten_problem_is_erased_from_the_older_versions(tmp_path):
    bank, asked = random_bank(), ("--question", "problem 0.3 ✓")
    write_bank_file(tmp_path / "bank", bank.manifest, bank.parts())
    first = as_json("rlc-bank", "import", tmp_path / "bank", "math")
    with pytest.raises(Conflict, match="rlc forget"):
        invoke("rlc-bank", "erase", "math", *asked)
    as_json("rlc", "forget", "--bank", "math", *asked)
    (tmp_path / "gone.jsonl").write_text('{"question": "problem 0.3 ✓"}\n', encoding="utf-8")
    assert (
        "math:1: still in 1" in invoke("rlc-bank", "erase", "--problems", tmp_path / "gone.jsonl", "--dry-run").stdout
    )
    (erased,) = as_json("rlc-bank", "erase", "math", *asked)["versions"]
    assert (
        erased["address"] == first["address"] and erased["erased"] and erased["content_hash"] != first["content_hash"]
    )
    assert "problem 0.3" not in invoke("rlc-bank", "show", "math:1", "--entry", 3).stdout
    assert as_json("rlc-bank", "verify")["ok"]
