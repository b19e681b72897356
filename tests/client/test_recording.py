"""`rlc serve --record` and /health, through full disks, hang-ups and outages."""

import json
import subprocess
import sys

import pytest

from rlc_client import Corrector, InvalidInput, LocalBank, ServiceUnavailable
from rlc_client.host.recording import Recorder
from rlc_client.method.steps import Answer, Step
from rlc_evaluator.problems import read_problems
from tests.support.commands import eventually
from tests.support.host import health, hosted
from tests.support.models import tiny_bank, tiny_model

ASKED = {"model": "org/tiny", "messages": [{"role": "user", "content": "7?"}]}


def rows(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_a_full_disk_leaves_whole_rows_only_and_recording_resumes(tmp_path):
    script = """
import resource, sys
from rlc_client.host.recording import Recorder
from rlc_client.method.steps import Answer
recorder = Recorder(sys.argv[1])
for question, room in zip("abcd", (1000, 1000, 1000, 9000)):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, 9000))
    recorder.record([{"role": "user", "content": question}], Answer("é" * 250, [], [], False), None)
"""
    said = subprocess.run([sys.executable, "-c", script, tmp_path / "log"], check=True, capture_output=True).stderr
    assert [row["question"] for row in rows(tmp_path / "log")] == ["a", "d"]
    assert said.count(b"not being recorded") == 1


@pytest.fixture
def line(tmp_path):
    answer = Answer("là\x1f", [], [Step("", [], 0.5, (3,), (0.5,))], False)
    Recorder(tmp_path / "one").record([{"role": "user", "content": 'Où "x" ?'}], answer, None)
    return (tmp_path / "one").read_bytes().rstrip()


def test_a_file_is_read_wherever_a_row_was_torn_and_a_filled_in_answer_is_kept(tmp_path, line, caplog):
    filled = line.replace(b'"answer": ""', b'"answer": "ici"')
    for cut in range(1, len(line)):
        (log := tmp_path / "log").write_bytes(b"\n".join([line[:cut], filled, filled[:cut]]))
        kept = 1 + (b'"ici"' in filled[:cut])
        assert [(each.question, each.answer) for each in read_problems(log)] == [('Où "x" ?', "ici")] * kept
    assert caplog.text.count("the host wrote only part") == 2 * (len(line) - 1)


def test_a_slip_in_editing_a_recorded_row_is_still_an_error(tmp_path, line):
    (log := tmp_path / "log").write_bytes(line + b"\n" + line.replace(b'"answer": ""', b'"answer": "ici'))
    with pytest.raises(InvalidInput, match="line 2: not valid JSON"):
        read_problems(log)


def test_rows_and_health_tell_of_hang_ups_and_outages(tiny, tmp_path):
    class Flaky(LocalBank):
        away = False

        def lookup(self, queries, settings):
            if self.away:
                raise ServiceUnavailable("gone")
            return super().lookup(queries, settings)

    bank, log = Flaky(tiny_bank(scale=20)), tmp_path / "log"
    corrector = Corrector(tiny_model(max_position_embeddings=10**6), tiny[1], bank)
    corrector.decoder.codec.stop_ids = []
    with hosted(corrector, max_new_tokens=10**6, recorder=Recorder(log)) as (client, _):
        client.chat.completions.create(**ASKED, stop="\n")
        client.chat.completions.create(**ASKED, max_tokens=1)
        with client.chat.completions.create(**ASKED, stream=True) as stream:
            next(stream)
        eventually(lambda: log.read_text().count("\n") == 3)
        assert health(client)["status"] == "serving"
        bank.away = True
        client.chat.completions.create(**ASKED, max_tokens=1)
        assert (health(client)["status"], health(client)["uncorrected_answers"]) == ("uncorrected", 1)
        bank.away = False
        eventually(lambda: health(client)["status"] == "serving")
    assert [row["status"] for row in rows(log)] == ["complete", "cut off", "hung up", "bank unavailable"]
