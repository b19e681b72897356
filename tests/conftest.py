import os
import uuid
from contextlib import closing

import pytest

from rlc_bank.server import serving_in_thread
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_client import BankClient
from rlc_client.folders import cache_folder

os.environ["HF_HUB_OFFLINE"] = "1"
if os.environ.keys() & {"PYTEST_XDIST_WORKER", "TEST_ENGINE"}:  # torch crawls when its threads wait for one another
    os.environ["OMP_NUM_THREADS"] = "1"

collect_ignore = [] if "TEST_ENGINE" in os.environ else ["engines"]  # `make test-engines` runs those


@pytest.fixture(scope="session")
def model_cache():
    """Only the demo model's download is shared with the user's own cache."""
    return cache_folder("models")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch, model_cache):
    for name in [name for name in os.environ if name.startswith(("RLC_", "OPENAI_")) and name != "RLC_DEMO_GGUF"]:
        monkeypatch.delenv(name)
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "models").symlink_to(model_cache)
    monkeypatch.setenv("RLC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("RLC_DATA", str(tmp_path / "data"))


@pytest.fixture(scope="session")
def target(tmp_path_factory):
    """One service on embedded Qdrant for the whole run. Tests keep apart by bank name."""
    with closing(EmbeddedStore(tmp_path_factory.mktemp("service"))) as store, serving_in_thread(store) as endpoints:
        yield endpoints.target


@pytest.fixture
def service(target):
    with BankClient(target) as client:
        yield client


@pytest.fixture
def name():
    return f"bank-{uuid.uuid4().hex[:8]}"


@pytest.fixture(scope="session")
def tiny():
    from tests.support.models import tiny_model, tiny_tokenizer

    return tiny_model(), tiny_tokenizer()


@pytest.fixture(scope="session")
def tiny_folder(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("models") / "tiny"
    for part in tiny:
        part.save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def demo():
    from rlc_client import load_model

    return load_model("demo")


@pytest.fixture(scope="session")
def grader():
    from rlc_evaluator.grading import Grader

    with Grader() as shared:
        yield shared
