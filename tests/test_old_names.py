"""Released module paths go on importing."""

import subprocess
import sys
from importlib import import_module

import pytest

from rlc_proto.old_names import MOVED


@pytest.mark.parametrize("package", MOVED)
def test_an_old_path_is_its_new_module_or_has_the_names_of_all_its_parts(package):
    for old, new in MOVED[package].items():
        module, parts = import_module(f"{package}.{old}"), [import_module(f"{package}.{part}") for part in new.split()]
        if len(parts) == 1:
            assert module is parts[0] and module.__spec__.name == f"{package}.{new}"
        assert {name for part in parts for name in vars(part) if name[0] != "_"} <= set(vars(module))


def test_an_old_path_works_as_a_programs_first_import_and_loads_no_torch():
    script = """
import sys
import rlc_client.service, rlc_cli.versions
from rlc_client import compare
from rlc_client.bank import LocalBank
assert rlc_client.service.BankClient is rlc_client.BankClient and compare.merge and LocalBank
assert len(rlc_cli.versions.COMMANDS) == 7 and "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
