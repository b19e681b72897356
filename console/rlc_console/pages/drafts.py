"""Fix: writing a change, seeing what it would do, and publishing it."""

import dataclasses

from starlette.responses import Response

from rlc_builder import FixEdit
from rlc_client import Conversation, InvalidInput
from rlc_client.method.conversation import Question, newest_turn
from rlc_console.drafts import CHECKED, Draft, Hands, question_of, with_wordings, without
from rlc_console.pages.answers import recorded
from rlc_console.pages.fixes import live_fix
from rlc_console.visits import NotFound, Page, Visit, redirect
from rlc_proto.questions import same_question


def create(visit: Visit) -> Response:
    """A new fix, or with `fix`, a change to one. The question is typed, a recorded answer's, or a trial's."""
    visit.require()
    question: Question = visit.text("question")
    if source := visit.text("source"):
        question = question_of(recorded(visit, source))
    elif visit.text("conversation"):
        chat = Conversation.from_json(visit.text("conversation"))
        question = chat if len(chat) > 1 or chat.tools else newest_turn(chat) if chat else ""
    answer, seen = visit.text("answer"), visit.text("seen")
    if id := visit.text("fix"):
        edit, title = FixEdit(id=id, answer="" if answer == seen else answer), live_fix(visit, id).question
        if question and visit.text("as") == "exception":
            edit = with_wordings(edit, exceptions=[question])
        elif question and visit.text("as") == "wording":
            edit = with_wordings(edit, [question])
    elif answer and question:
        edit, title = FixEdit(question=question, answer=answer), newest_turn(question)
    else:
        raise InvalidInput("a fix needs a question and its right answer")
    edit = dataclasses.replace(_with_typed(visit, edit), remove=tuple(visit.form.getlist("remove")))
    if edit == FixEdit(id=id):
        raise InvalidInput("you have changed nothing, so there is nothing to preview")
    id = visit.session.person.drafts.add(draft := Draft(edit, title, seen, source))
    draft.change(_hands(visit))
    return redirect(f"/drafts/{id}")


def show(visit: Visit) -> Response:
    draft = _draft(visit)
    # In this order, since the job may end at any moment: a page that shows it running is fetched again.
    running = draft.job.running
    made = None if running and not draft.publishing else draft.preview
    return visit.render("draft.html", draft=draft, id=visit.path("id"), running=running, made=made, checked=CHECKED)


def change(visit: Visit) -> Response:
    """Any of: another answer, typed wordings and exceptions, a recorded question as either, and one to take out."""
    visit.require()
    draft, dropped = _draft(visit), visit.text("drop")
    present = visit.bank.fix(draft.edit.id or (draft.preview.fix.id if draft.preview and draft.preview.fix else ""))
    published = (
        {same_question(newest_turn(each)) for each in (*present.wordings, *present.must_miss)} if present else ()
    )
    wordings, exceptions = (
        [question_of(recorded(visit, id)) for id in visit.form.getlist(name)] for name in ("wording", "exception")
    )

    def changed(edit: FixEdit) -> FixEdit:
        if (answer := visit.text("answer")) and answer != visit.text("seen"):
            edit = dataclasses.replace(edit, answer=answer)
        if dropped:
            edit = without(edit, [dropped], from_fix=same_question(dropped) in published)
        return _with_typed(visit, with_wordings(edit, wordings, exceptions))

    draft.change(_hands(visit), changed)
    return redirect(f"/drafts/{visit.path('id')}")


def publish(visit: Visit) -> Response:
    visit.require()
    _draft(visit).publish(_hands(visit), visit.number("revision"))
    return redirect(f"/drafts/{visit.path('id')}")


def discard(visit: Visit) -> Response:
    visit.require()
    _draft(visit).job.wanted = False
    visit.session.person.drafts.items.pop(visit.path("id"), None)
    return redirect("/fixes", said="discarded")


def _with_typed(visit: Visit, edit: FixEdit) -> FixEdit:
    wordings, exceptions = (
        [line.strip() for line in visit.text(name).splitlines() if line.strip()] for name in ("wordings", "exceptions")
    )
    return with_wordings(edit, wordings, exceptions)


def _draft(visit: Visit) -> Draft:
    if not (draft := visit.session.person.drafts.items.get(visit.path("id"))):
        raise NotFound("you have no such draft. Drafts are kept until the console restarts")
    return draft


def _hands(visit: Visit) -> Hands:
    console, name = visit.console, visit.access.name or "console"
    model = console.worker, console.decoder, console.max_new_tokens
    return Hands(*model, visit.fresh_bank, name, visit.reads_answers, console.previewed)


PAGES: dict[str, Page] = {
    "POST /drafts": create,
    "GET /drafts/{id}": show,
    "POST /drafts/{id}": change,
    "POST /drafts/{id}/publish": publish,
    "POST /drafts/{id}/discard": discard,
}
