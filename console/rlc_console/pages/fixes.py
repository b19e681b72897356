"""Fixes: those of the live version, with how often each answers."""

import re
import time
from collections import Counter
from collections.abc import Sequence

from starlette.responses import Response

from rlc_builder import Fix, forget
from rlc_client import Conflict
from rlc_console.visits import NotFound, Page, Visit, redirect

_PAGE = 50
_DAYS = 30


def listing(visit: Visit) -> Response:
    fixes, uses, start = visit.bank.fixes(), _uses(visit), visit.number("start")
    found = sorted(matching(fixes, visit.text("q")), key=lambda fix: fix.changed_at, reverse=True)
    if (by_use := visit.text("sort") == "used") and uses:
        found.sort(key=lambda fix: -uses[fix.id])
    drafts = {id: each for id, each in [*visit.session.person.drafts.items.items()] if not each.published}
    return visit.render(
        "fixes.html",
        fixes=found[start : start + _PAGE],
        total=len(fixes),
        uses=uses,
        by_use=by_use,
        later=start + _PAGE if len(found) > start + _PAGE else 0,
        drafts=drafts,
    )


def new(visit: Visit) -> Response:
    visit.require()
    return visit.render("new_fix.html")


def one(visit: Visit) -> Response:
    return visit.render("fix.html", fix=live_fix(visit, visit.path("id")), uses=_uses(visit))


def remove(visit: Visit) -> Response:
    visit.require()
    fix = live_fix(visit, visit.path("id"))
    if visit.text("changed_at") != fix.changed_at:
        raise Conflict(
            f"{fix.changed_by or 'somebody'} has changed this fix since you opened it, so it was not removed"
        )
    forget(visit.bank.service, visit.bank.label, [fix.id], tags=visit.bank.tags)
    return redirect("/fixes", said="removed")


def live_fix(visit: Visit, id: str) -> Fix:
    if not (fix := visit.bank.fix(id)):
        raise NotFound("the live version has no such fix. It may have been removed; Versions tells when")
    return fix


def matching(fixes: Sequence[Fix], search: str, like: str = "") -> list[Fix]:
    """Those that have every word of `search`. With `like`, those that share most of its words come first."""
    found = [fix for fix in fixes if fix.mentions(search)]
    texts = {fix.id: " ".join([fix.answer, *fix.wordings]).casefold() for fix in found}
    words = set(re.findall(r"\w+", like.casefold())[:200])
    return sorted(found, key=lambda fix: -sum(len(word) ** 2 for word in words if word in texts[fix.id]))


def _uses(visit: Visit) -> Counter[str] | None:
    """By a fix's id, how many recorded answers it gave lately. None for a token that may not know."""
    if not visit.reads_answers:
        return None
    days = visit.bank.service.answers.counts(visit.bank.name, "day", since=time.time() - _DAYS * 86400)
    return sum((Counter(day.fixes) for day in days), Counter[str]())


PAGES: dict[str, Page] = {
    "GET /fixes": listing,
    "GET /fixes/new": new,
    "GET /fixes/{id}": one,
    "POST /fixes/{id}/remove": remove,
}
