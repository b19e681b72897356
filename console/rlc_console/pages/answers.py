"""Answers: what hosts have said, and what their users thought of it."""

import re
from contextlib import suppress
from itertools import chain
from typing import Any

from starlette.responses import Response, StreamingResponse

from rlc_client import AnswerNotFound, RecordedAnswer, RlcError
from rlc_client.banks.answers import csv_lines
from rlc_console.pages.fixes import matching
from rlc_console.visits import NotFound, Page, Visit, redirect

_PAGE = 100
_OFFERED = 8
"""So many fixes are offered as the one that a question belongs to."""


def listing(visit: Visit) -> Response:
    """It opens on the flagged answers, if there are any."""
    if not visit.reads_answers:
        return visit.render("answers.html", groups=None)
    answers, bank, conditions = visit.bank.service.answers, visit.bank.name, _conditions(visit)
    if re.fullmatch(r"(?:chatcmpl-|cmpl-|resp_)[\w-]{1,100}", conditions["search"], re.ASCII):
        with suppress(AnswerNotFound):
            return redirect(f"/answers/{answers.get(conditions['search']).id}")
    waiting = answers.page(bank, flagged=True, limit=_PAGE)
    opening = not visit.text("show") and not any(conditions.values())
    conditions["flagged"] |= opening and bool(waiting.answers)
    page = answers.page(bank, **conditions, limit=_PAGE, after=visit.number("after"))
    groups: dict[int, list[RecordedAnswer]] = {}
    for answer, group in zip(page.answers, page.groups, strict=True):
        groups.setdefault(group, []).append(answer)
    flagged_first = (sorted(group, key=lambda each: not each.flagged) for group in groups.values())
    kept = {"q": conditions["search"], "user": conditions["user"], "fix": conditions["fix"]}
    return visit.render(
        "answers.html",
        groups=[(first, others) for first, *others in flagged_first],
        show="flagged" if conditions["flagged"] else "newest",
        kept=kept,
        flagged=f"{len(waiting.answers)}{'+' * bool(waiting.next)}" if waiting.answers else "",
        older=page.next,
    )


def export(visit: Visit) -> Response:
    """The first page is read at once, so that a refusal is a page and not a broken file."""
    found = visit.bank.service.answers.all(visit.bank.name, **_conditions(visit))
    first = [each for each in [next(found, None)] if each]
    headers = {"content-disposition": f'attachment; filename="{visit.console.address.name}-answers.csv"'}
    return StreamingResponse(csv_lines(chain(first, found)), headers=headers, media_type="text/csv")


def one(visit: Visit) -> Response:
    answer, search = recorded(visit, visit.path("id")), visit.text("q")
    examples = []
    if answer.entries and not answer.fixes and answer.version:
        with suppress(RlcError):  # its version may be deleted
            evidence = visit.bank.service.open(answer.version).evidence(answer.entries[:3])
            examples = [*dict.fromkeys(each.problem for each in evidence if each.problem)]
    fixes = visit.bank.fixes()
    return visit.render(
        "answer.html",
        answer=answer,
        examples=examples,
        fired=[each for each in fixes if each.id in answer.fixes],
        has_fixes=bool(fixes),
        offered=matching(fixes, search, like=answer.question)[: _OFFERED if search else 3],
        search=search,
    )


def mark(visit: Visit) -> Response:
    visit.require("feedback")
    answer = recorded(visit, visit.path("id"))
    if visit.text("as") == "wrong":
        visit.bank.service.answers.feedback(answer.id, rating="bad")
        return redirect(f"/answers/{answer.id}", said="flagged")
    visit.bank.service.answers.feedback(answer.id, resolved=True)
    return redirect("/answers", said="resolved")


def delete(visit: Visit) -> Response:
    visit.require("delete")
    answer, answers = recorded(visit, visit.path("id")), visit.bank.service.answers
    if visit.text("all"):
        answers.delete(user=answer.user, bank=answer.bank)
    else:
        answers.delete([answer.id], bank=answer.bank)
    return redirect("/answers", said="deleted")


def recorded(visit: Visit, id: str) -> RecordedAnswer:
    if (answer := visit.bank.service.answers.get(id)).bank != visit.bank.name:
        raise NotFound(f"that answer is of the bank {answer.bank}, and this console is for {visit.bank.name}")
    return answer


def _conditions(visit: Visit) -> dict[str, Any]:
    flagged = visit.text("show") == "flagged"
    return {"flagged": flagged, "search": visit.text("q"), "user": visit.text("user"), "fix": visit.text("fix")}


PAGES: dict[str, Page] = {
    "GET /answers": listing,
    "GET /answers.csv": export,
    "GET /answers/{id}": one,
    "POST /answers/{id}/mark": mark,
    "POST /answers/{id}/delete": delete,
}
