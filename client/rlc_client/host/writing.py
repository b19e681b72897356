"""From an answer's tokens to what its caller is told: words, reasoning, calls and log probabilities."""

from collections.abc import Sequence

from rlc_client.host.orders import Order
from rlc_client.host.tools import CallFinder, CallPiece, FramedCallFinder, Piece, TokenizerParser
from rlc_client.method.logprobs import Logprobs
from rlc_client.method.reasoning import Parting, Thought
from rlc_client.method.reply_format import call_frame
from rlc_client.method.steps import Codec
from rlc_client.method.streaming import Spool


class Writer:
    """The last `prefilled` tokens of `context` are the reply's beginning, which the caller has already.

    `constrained` means that a grammar holds the answer to its format.
    """

    def __init__(self, order: Order, codec: Codec, context: Sequence[int], prefilled: int, constrained: bool) -> None:
        self._order, self._codec = order, codec
        self.logprobs = None if order.logprobs is None else Logprobs(codec, order.logprobs)
        self.reasoning_tokens = 0
        self._thinking = self._enough = False
        start, tools = len(context) - prefilled, order.reply_format.callable_tools(order.tools)
        own_parser = bool(tools and not constrained and getattr(codec.tokenizer, "response_template", None))
        self._parting: Parting | TokenizerParser | None = None
        self._finder: CallFinder | FramedCallFinder | None = None
        if own_parser:
            self._parting = TokenizerParser(codec.tokenizer, codec.spell(context[:start]), tools)
        elif codec.thinks and order.prompt is None:
            self._parting = Parting(codec.thinks, codec.is_thinking(context[:start]))
        if tools and not own_parser:
            self._finder = FramedCallFinder(tools, call_frame(codec)) if constrained else CallFinder(tools)
        decode = codec.spell if tools and (own_parser or constrained) else codec.decode
        continues = prefilled or order.prompt is not None
        self._spool = Spool(decode, order.stop, context[-4:] if continues else ())
        self._begun = [each for each in self._pieces(decode(context[start:])) if isinstance(each, CallPiece)]
        """A call that the prefill has begun is told from its start."""
        self._repeated = self._finder.holding if self._finder else 0
        """So much of the prefill's end is still held, and must not be told again as words."""

    @property
    def stopped(self) -> bool:
        """Whether the answer has met a stop string, or made the one call that it may."""
        return self._spool.stopped or self._enough

    def push(self, token: int) -> None:
        if token in self._codec.stop_ids:
            return
        if self.logprobs:
            self._order.tell(self.logprobs.of(token))
        self._tell(self._pieces(self._spool.push(token)))
        self.reasoning_tokens += self._thinking

    def close(self, cut_off: bool) -> None:
        self._tell(self._pieces(self._spool.flush(cut_off), last=True))

    def _pieces(self, text: str, last: bool = False) -> list[Piece]:
        parted: Sequence[Piece] = self._parting.push(text, last) if self._parting else [text]
        if not (finder := self._finder):
            return list(parted)
        pieces = [piece for each in parted for piece in (finder.push(each) if type(each) is str else [each])]
        return pieces + (finder.push("", last=True) if last else [])

    def _tell(self, pieces: Sequence[Piece]) -> None:
        pieces, self._begun = [*self._begun, *pieces], []
        for piece in pieces:
            if self._enough:
                return
            if isinstance(piece, CallPiece):
                self._repeated = 0
            elif self._repeated:
                piece, self._repeated = piece[self._repeated :], max(0, self._repeated - len(piece))
            if piece:
                self._order.tell(piece)
                self._thinking = isinstance(piece, Thought)
            whole_call = isinstance(piece, CallPiece) and all(piece)
            self._enough = whole_call and not self._order.reply_format.parallel_calls
