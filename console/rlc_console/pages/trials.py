"""Try: the model alone beside the model with its bank. It changes nothing, so any token may use it."""

from starlette.responses import Response

from rlc_client import InvalidInput
from rlc_client.method.conversation import Message, newest_messages
from rlc_console.pages.answers import recorded
from rlc_console.trials import Trial
from rlc_console.visits import NotFound, Page, Visit, redirect


def blank(visit: Visit) -> Response:
    return visit.render("try.html", trial=None, id="", running=False, version=_version(visit))


def start(visit: Visit) -> Response:
    """With a typed message, or with the conversation of the recorded answer `source`."""
    if source := visit.text("source"):
        answer = recorded(visit, source)
        messages, first = answer.messages, newest_messages(answer.messages)[0]
        trial, new = Trial(messages[:first], answer.tools), messages[first:]
    else:
        system = [{"role": "system", "content": text}] if (text := visit.text("system")) else []
        trial, new = Trial(system, [], _version(visit)), _typed(visit)
    return _ask(visit, visit.session.person.trials.add(trial), trial, new)


def show(visit: Visit) -> Response:
    trial = _trial(visit)
    return visit.render("try.html", running=trial.job.running, trial=trial, id=visit.path("id"), version=trial.version)


def go_on(visit: Visit) -> Response:
    return _ask(visit, visit.path("id"), _trial(visit), _typed(visit))


def _ask(visit: Visit, id: str, trial: Trial, new: list[Message]) -> Response:
    console = visit.console
    trial.ask(new, console.worker, console.decoder, console.max_new_tokens, visit.fresh_bank)
    return redirect(f"/try/{id}#newest")


def _typed(visit: Visit) -> list[Message]:
    if not visit.text("message"):
        raise InvalidInput("type a message to try")
    return [{"role": "user", "content": visit.text("message")}]


def _version(visit: Visit) -> str:
    """The one that the person has chosen, if any."""
    number = visit.number("number")
    return visit.bank.version(visit.number("layer"), number).address if number else ""


def _trial(visit: Visit) -> Trial:
    if not (trial := visit.session.person.trials.items.get(visit.path("id"))):
        raise NotFound("that conversation is gone. They are kept until the console restarts")
    return trial


PAGES: dict[str, Page] = {"GET /try": blank, "POST /try": start, "GET /try/{id}": show, "POST /try/{id}": go_on}
