"""A conversation in which each message is answered twice: by the model alone, and with the bank."""

import json
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from rlc_client import Conflict, Conversation, Corrector
from rlc_client.host.sending import record_of
from rlc_client.method.conversation import Message, Tool
from rlc_client.method.decoder import Decoder
from rlc_console.bank import BankView
from rlc_console.worker import Job, Worker
from rlc_proto.answers import RecordedAnswer


@dataclass
class Turn:
    """The two answers' texts grow while they are written. `done` is the bank's, once it has ended."""

    asked: Conversation
    plain: str = ""
    corrected: str = ""
    done: RecordedAnswer | None = None

    @property
    def conversation(self) -> str:
        return json.dumps(self.asked.as_dict())


@dataclass
class Trial:
    """It goes on from the bank's answers, as a user's conversation would. Without a `version`, it uses the live one."""

    before: list[Message]
    tools: list[Tool]
    version: str = ""
    turns: list[Turn] = field(default_factory=list)
    job: Job = field(default_factory=lambda: Job(running=False))
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def ask(
        self, new: list[Message], worker: Worker, decoder: Decoder, budget: int | None, bank: Callable[[], BankView]
    ) -> None:
        with self._lock:
            if self.job.running:
                raise Conflict("the last message is still being answered")
            self.turns = [each for each in self.turns if each.done]
            earlier = self.before
            if self.turns:
                earlier = [*self.turns[-1].asked, {"role": "assistant", "content": self.turns[-1].corrected}]
            self.turns.append(turn := Turn(Conversation([*earlier, *new], self.tools)))
            self.job = worker.submit(partial(self._answer, turn, decoder, budget, bank()))

    def _answer(self, turn: Turn, decoder: Decoder, budget: int | None, bank: BankView, job: Job) -> None:
        version = self.version or (bank.live.address if bank.live else None)
        job.report("Answering with the bank")
        corrector = Corrector.on(decoder, bank.service.open(version) if version else None, strict=True)
        for piece in (stream := corrector.stream(turn.asked, budget)):
            turn.corrected += piece
            job.report(job.stage)
        assert stream.answer
        if stream.answer.interventions or stream.answer.fixes:
            plain = Corrector.on(corrector.decoder, None, system_prompt=corrector.system_prompt)
            for piece in plain.stream(turn.asked, budget):
                turn.plain += piece
                job.report("Answering with the model alone")
        else:  # the bank added nothing, so the model alone would write the same
            turn.plain = turn.corrected
        turn.done = record_of("trial", bank.name, turn.asked, self.tools, stream.answer, version)
