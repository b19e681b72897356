"""Versions: what each changed and how it did, and which one is live."""

from contextlib import suppress
from typing import NamedTuple

from starlette.responses import Response

from rlc_client import BankNotFound, Conflict, InvalidInput
from rlc_client.banks.labels import address_of, move_tag
from rlc_console.bank import BankView
from rlc_console.plot import PERIODS, plot_of
from rlc_console.visits import Page, Visit, redirect
from rlc_console.wording import counted
from rlc_proto.answers import AnswerCount
from rlc_proto.fixes import FixChange
from rlc_proto.manifest import Manifest, TagMove

_PAGE = 15
_MOVES = 8


class Told(NamedTuple):
    """A version in words. `made` tells of anything but its fixes, and `changes` of those."""

    version: Manifest
    made: str
    changes: list[FixChange]
    counted: AnswerCount | None


def listing(visit: Visit) -> Response:
    bank, shown, older, layers = visit.bank, list[Manifest](), 0, list[int]()
    if known := bank.live or bank.newest:
        layers, layer = bank.layers(), visit.number("layer", known.layer)
        before = min(visit.number("before", 1 << 30), bank.version(layer, "latest").version + 1)
        shown = bank.versions(layer, before, _PAGE + 1)
        older = shown[_PAGE - 1].version if len(shown) > _PAGE else 0
    return visit.render(
        "versions.html",
        versions=_told(visit, shown[:_PAGE]),
        older=older,
        layers=layers,
        moves=_moves(visit)[::-1][:_MOVES],
        plot=plot_of(bank.service.answers, bank.name, visit.text("by")) if visit.reads_answers else None,
        periods=PERIODS,
    )


def one(visit: Visit) -> Response:
    version, live = _version(visit), visit.bank.live
    effect = visit.bank.changes(live, version) if address_of(live) != version.address else None
    return visit.render("version.html", told=_told(visit, [version])[0], effect=effect)


def promote(visit: Visit) -> Response:
    live = _unmoved(visit)
    move_tag(visit.bank.service, _version(visit), visit.bank.tag, live)
    return redirect("/versions", said="promoted")


def roll_back(visit: Visit) -> Response:
    live = _unmoved(visit)
    visit.bank.service.roll_back(visit.bank.label, expect=live.version if live else 0)
    return redirect("/versions", said="rolled-back")


def _unmoved(visit: Visit) -> Manifest | None:
    """The live version, if it is the one that the person's page showed."""
    visit.require()
    if not visit.bank.tag:
        raise InvalidInput("this console follows the latest version, so it has no tag to move")
    if visit.text("live") != (((live := visit.bank.live) and live.address) or ""):
        raise Conflict("another version has gone live since you opened that page, so nothing was changed")
    return live


def _version(visit: Visit) -> Manifest:
    return visit.bank.version(visit.path("layer"), visit.path("number"))


def _moves(visit: Visit) -> list[TagMove]:
    with suppress(BankNotFound):
        if visit.bank.tag and (live := visit.bank.live):
            return visit.bank.service.tag_history(f"{live.model}/{live.layer}/{live.name}:{visit.bank.tag}")
    return []


def _told(visit: Visit, versions: list[Manifest]) -> list[Told]:
    bank, counts, told = visit.bank, {}, []
    if visit.reads_answers:
        found = bank.service.answers.counts(bank.name, "version", versions=[each.address for each in versions])
        counts = {each.version: each for each in found}
    listed = {each.address: each for each in versions}
    for version in versions:
        parent = listed.get(version.parent) or bank.parent(version)
        told.append(
            Told(version, _made(bank, version, parent), bank.changes(parent, version), counts.get(version.address))
        )
    return told


def _made(bank: BankView, version: Manifest, parent: Manifest | None) -> str:
    def examples(each: Manifest) -> int:
        return each.entries - sum(len(fix.entries) for fix in bank.fixes_of(each))

    def fit(each: Manifest) -> object:
        return each.settings, each.system_prompt, each.layer, each.origin.get("validation")

    count = examples(version)
    if version.shared_from:
        return f"Shared from {version.shared_from}."
    if not parent:
        return f"Built from {counted(count, 'example')}." if count else ""
    if count != examples(parent):
        return f"It has {counted(count, 'example')}, where version {parent.version} has {examples(parent):,}."
    return f"Tuned anew from version {parent.version}." if fit(version) != fit(parent) else ""


PAGES: dict[str, Page] = {
    "GET /versions": listing,
    "POST /versions/roll-back": roll_back,
    "GET /versions/{layer:int}/{number:int}": one,
    "POST /versions/{layer:int}/{number:int}/promote": promote,
}
