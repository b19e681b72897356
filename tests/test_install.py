"""The plain install, outside the checkout: from a wheel, from a git URL, and as the Dockerfile does it."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
import yaml

from rlc_cli.bank_commands.serve import serve
from tests.support.banks import minimal_file
from tests.support.commands import ROOT, dead_port, eventually, refusal, run

DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")


def instruction(name):
    return re.findall(rf"(?m)^{name} (.*)$", DOCKERFILE)


def check(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The programs of a clean venv, after the Dockerfile's own COPY and install lines."""
    folder = tmp_path_factory.mktemp("image")
    check(sys.executable, "-m", "venv", folder / "venv")
    for line in instruction("COPY"):
        *sources, destination = line.split()
        for source in sources:
            if (ROOT / source).is_dir():
                shutil.copytree(ROOT / source, folder / "src" / destination)
            else:
                (folder / "src" / destination).mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / source, folder / "src" / destination)
    (install,) = [line for line in instruction("RUN") if line.startswith("pip install")]
    check(folder / "venv" / "bin" / "python", "-m", *shlex.split(install), "--no-compile", cwd=folder / "src")
    shutil.rmtree(folder / "src")
    return folder / "venv" / "bin"


def test_the_images_start_command_serves_and_its_health_check_tells(image, tmp_path):
    with dead_port() as port:
        environment = os.environ | {"RLC_LISTEN": port, "RLC_SERVER": port}
    command, *arguments = json.loads(instruction("ENTRYPOINT")[0]) + json.loads(instruction("CMD")[0])
    health = json.loads(instruction("HEALTHCHECK")[0].partition(" CMD ")[2])
    assert "unavailable" in refusal(run(*health, folder=image, env=environment))
    with subprocess.Popen([image / command, *arguments], env=environment, cwd=tmp_path) as service:
        try:
            eventually(lambda: run(*health, folder=image, env=environment).returncode == 0)
            check(image / "rlc-bank", "import", minimal_file(tmp_path / "file"), "math", env=environment)
        finally:
            service.terminate()
    assert service.returncode == 0
    assert instruction("USER")[-1] not in ("root", "0")


def test_the_plain_install_has_no_torch_and_names_the_extra_that_a_feature_needs(image, tmp_path):
    assert "torch" not in check(image / "pip", "list")
    assert "[model]" in refusal(run("rlc", "solve", "--model", "demo", "7?", folder=image, cwd=tmp_path))
    for engine, extra in (("vllm", "[vllm]"), ("llama.cpp", "[llama-cpp]")):
        assert extra in refusal(
            run("rlc", "solve", "--model", "demo", "--engine", engine, "7?", folder=image, cwd=tmp_path)
        )
    assert "[all]" in refusal(run("rlc", "demo", folder=image, cwd=tmp_path))
    assert (
        "MissingExtra"
        in run("python", "-c", "from rlc_client import BankClient, Corrector", folder=image, cwd=tmp_path).stderr
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_works_from_a_wheel_and_from_a_git_url(image, tmp_path, source):
    if source == "wheel":
        check(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    elif not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    origin = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    check(image / "pip", "install", "--force-reinstall", "--no-deps", origin)
    assert (
        check(image / "rlc-bank", "import", minimal_file(tmp_path / "file"), "math", cwd=tmp_path)
        == "org/model/3/math:1\n"
    )
    files = check(image / "pip", "show", "--files", "rlc-bank")
    assert all(name in files for name in ("bank.proto", "bank_pb2.pyi", "py.typed", "background.txt", "report.html"))
    assert all(name in files for name in ("answers.proto", "draft.html", "console.css", "edge_rows.py"))


@pytest.mark.parametrize("file", ["docker-compose.yml", "deploy/compose.cluster.yml"])
def test_compose_pins_qdrant_keeps_it_private_and_checks_health(file):
    services = yaml.safe_load((ROOT / file).read_text())["services"]
    nodes, banks = ([name for name in services if name.startswith(kind)] for kind in ("qdrant", "bank"))
    assert nodes and banks
    for node in map(services.get, nodes):
        assert (
            re.fullmatch(r"qdrant/qdrant:v\d+\.\d+\.\d+", node["image"]) and "ports" not in node and node["healthcheck"]
        )
        assert {volume.split(":")[1] for volume in node["volumes"]} == {"/qdrant/storage", "/qdrant/snapshots"}
    for bank in map(services.get, banks):
        assert {name: own["condition"] for name, own in bank["depends_on"].items()} == dict.fromkeys(
            nodes, "service_healthy"
        )
        assert bank["environment"]["RLC_QDRANT"] == ",".join(f"http://{name}:6333" for name in nodes)
        assert set(bank["environment"]) <= {option.envvar for option in serve.params} | {"QDRANT_API_KEY"}
