import os
from contextlib import closing

import pytest

from tests.engines.support import Reference

os.environ["VLLM_CPU_OMP_THREADS_BIND"] = "nobind"  # or each of two ranks would need a NUMA node of its own


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    with closing(Reference(tmp_path_factory.mktemp("reference"))) as process:
        yield process


@pytest.fixture
def publish(service, name):
    """Contents -> a bank in a real service."""
    return lambda contents: service.open(service.publish(contents, name).address)
