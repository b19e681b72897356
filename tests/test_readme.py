"""The README and the tutorial run in the order written, in a fresh clone, with nothing made for them beforehand.

Three things differ from a reader's run. A small random model lies in the cache in place of the demo's weights. Ports
are free ones. And FLAGS cut the work down. The make targets are run without the install that they begin with.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress

import httpx
import pytest

from rlc_client.engines import demo
from tests.support.commands import BIN, ROOT, dead_port
from tests.test_docs import blocks

FLAGS = {
    "rlc playground": "--ports 0 0 0 --train 8",
    "python benchmarks/families.py": "--train 8 --test 2",
    "rlc build": "--epochs 1 --max-new-tokens 8",
    "rlc (solve|teach|eval|serve)": "--max-new-tokens 8",
}


@pytest.fixture
def clone(tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("RLC_CACHE", str(tmp_path / "own-cache"))
    for part in tiny:
        part.save_pretrained(tmp_path / "own-cache" / "models" / f"demo-{demo._SHA256[:12]}")
    shutil.copytree(ROOT / "benchmarks", tmp_path / "clone" / "benchmarks")
    monkeypatch.chdir(tmp_path / "clone")
    return tmp_path / "clone"


def words_of(line):
    if target := re.match(r"make ([\w-]+)", line):
        line = re.search(rf"(?m)^{target[1]}:.*\n\t\$\(BIN\)/(.*)", (ROOT / "Makefile").read_text())[1]
    flags = [flags for start, flags in FLAGS.items() if re.match(start, line)]
    program, *arguments = shlex.split(line, comments=True)
    return [str(BIN / program), *arguments, *shlex.split(" ".join(flags))]


def start_playground(stack, words):
    """Returns the service's address, once it has told where to click."""
    process = stack.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE, text=True))
    stack.callback(process.terminate)
    said = ""
    while "Open the console" not in said:
        said += (line := process.stdout.readline())
        assert line, said
    host, console = re.findall(r"http://\S+", said)
    page = httpx.get(f"{console}/answers", trust_env=False).text
    assert "Should be: You can return any item within 45 days." in page

    def stop():
        process.terminate()  # it stops as on Ctrl-C, which a background job would ignore
        assert process.wait(60) == 0
        for url in (host, console):
            with pytest.raises(httpx.ConnectError):
                httpx.get(url, trust_env=False)

    stack.callback(stop)
    return re.search(r"service is at (\S+),", said)[1]


def test_the_readme_runs_from_top_to_bottom(clone):
    service, printed = "nothing has started a service", ""
    with ExitStack() as stack:
        for language, text in blocks(ROOT / "README.md"):
            script = [[sys.executable, "-c", text.replace("localhost:50051", service)]]
            for words in script if language == "python" else map(words_of, text.replace("\\\n", " ").splitlines()):
                if words[1] == "playground":
                    service = start_playground(stack, words)
                    continue
                done = subprocess.run(words, capture_output=True, text=True, errors="replace")
                unlearnt = words[1] == "teach" and "not fixed" in done.stderr  # a random model may not learn
                assert done.returncode == 0 or unlearnt, f"{shlex.join(words)}\n{done.stderr}"
                printed += done.stdout
    assert "steps were corrected" in printed
    assert (clone / "report.html").exists() and (clone / "math.safetensors").exists()


def test_the_tutorial_runs_from_top_to_bottom_in_one_shell(clone):
    install, *steps = [text for _, text in blocks(ROOT / "docs" / "tutorial.md")]
    assert install == "make install\n. .venv/bin/activate\n" and "\ninstall: " in (ROOT / "Makefile").read_text()
    script = "".join(steps)
    for start, flags in FLAGS.items():
        script = re.sub(rf"(?m)^{start}", rf"\g<0> {flags}", script)
    with dead_port() as service, dead_port() as host:
        script = script.replace("127.0.0.1:50051", service).replace("127.0.0.1:8000", host)
    script = re.sub(r"(?m)^rlc teach (.*\\\n)*.*", r"\g<0> 2>&1 | tee taught || grep 'not fixed' taught", script)
    variables = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "no_proxy": "127.0.0.1"}
    with (clone / "printed").open("w") as file:
        command = ["bash", "-euxo", "pipefail", "-c", f"{script}wait"]
        shell = subprocess.Popen(command, stdout=file, stderr=file, env=variables, start_new_session=True)
        try:
            status = shell.wait(1200)
        finally:
            with suppress(ProcessLookupError):  # after a failure, the shell leaves its two servers behind
                os.killpg(shell.pid, signal.SIGKILL)
    printed = (clone / "printed").read_text(errors="replace")
    assert status == 0, printed
    fixed = 1 if "not fixed" in printed else 2  # a random model may not learn, and then no version is published
    assert list(map(int, re.findall(r'"bank": "demo/0/sums:(\d)"', printed))) == [1, 1, fixed, fixed + 1, fixed]
    assert (clone / "tutorial" / "report.html").exists()
