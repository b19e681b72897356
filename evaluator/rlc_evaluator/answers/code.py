"""Answers that are code: a query, a shell command or a piece of a program. Letter case counts in them."""

import re
import textwrap

from rlc_client.method.reasoning import split_reasoning

_FENCED = re.compile(r"(`{3,})(?:[\w+#.-]*[ \t]*\n|(?:sql|python|bash|sh|js) )?(.*?)(?:\1|\Z)", re.DOTALL)
_SQL = re.compile(
    r"\(?(?:SELECT\s.*\bFROM\s|SELECT\s+(?:\w+\(|\d)|WITH\s+\w+\s+AS\s*\(|INSERT\s+INTO\s|UPDATE\s+\S+\s+SET\s"
    r"|DELETE\s+FROM\s|(?:CREATE|ALTER|DROP)\s+(?:TABLE|VIEW|INDEX)\s|MATCH\s*\()",
    re.DOTALL,
)
_SQL_SIGNS = re.compile(r"[*=<>_;]|\w\(|\w\.\w|\b(?:order|group) by\b|\A\w+ \w+(?:, ?\w+)* from \w+\Z", re.IGNORECASE)
_PROGRAMS = "git|docker|kubectl|sudo|pip|npm|ls|cd|grep|mkdir|chmod|chown|rm|mv|cp|curl|wget|ssh|tar|awk|sed|echo"
_SHELL = re.compile(
    rf"(?:{_PROGRAMS}) [^\n]*[^.\n]\Z"
    rf"|[a-z][\w.-]+(?: [^\s,]+){{0,3}} (?:--?[A-Za-z][\w=-]*(?: |\Z)|\| [a-z])"
)
_MATHS = r"(?:arc)?(?:sin|cos|tan|cot|sec|csc)h?|sqrt|log\d*|exp|abs|gcd|lcm|min|max|floor|ceil|det|mod"
_PROGRAM = re.compile(
    r"^\s*(?:def \w+\(|class \w+[(:]|import [\w.]+(?: as \w+)?$|from [\w.]+ import \w|#include\s*[<\"]|#!/"
    r"|(?:const|let|var) \w+ ?= ?[^=\n]*;$|function \w*\(|lambda [\w, ]*:|[^\n]*\) ?\{$)"
    rf"|\A(?:return |[\w.]+ = )?(?!(?:{_MATHS})\()[A-Za-z_][\w.]{{2,}}\((?!s\))[^\n]*[)\];]\Z"
    r"|\Areturn [^\n]*[(\[=+*_][^\n]*[^.\n]\Z",
    re.MULTILINE,
)
_STRING_OR_SPACE = re.compile(r"""('(?:[^']|'')*'|"[^"]*")|\s+""")


def is_code(gold: str) -> bool:
    """Text that explains at length around its code is not."""
    if "```" in gold:
        return 2 * sum(len(found[0]) for found in _FENCED.finditer(gold)) > len(gold)
    return _is_sql(gold) or bool(_SHELL.match(gold) or ("\\boxed" not in gold and _PROGRAM.search(gold[:2000])))


def match_code(output: str, gold: str) -> tuple[bool, str | None]:
    """(right, what was read): the code in the first fence, or else all of the output.

    Blank lines, spaces at the ends of lines and a common indent don't count. In SQL, no spacing outside quotes does,
    and no final semicolon.
    """
    wanted = _blocks(gold)
    stated = "\n".join(_blocks(split_reasoning(output)[1])[: len(wanted)])
    sql = _is_sql(wanted[0].strip())
    return not _spellings(stated, sql).isdisjoint(_spellings("\n".join(wanted), sql)), stated.strip() or None


def _is_sql(text: str) -> bool:
    """In small letters, "select one from the list" is English."""
    return bool(_SQL.match(text) or (_SQL.match(text.upper()) and _SQL_SIGNS.search(text)))


def _blocks(text: str) -> list[str]:
    inline = re.fullmatch(r"`([^`]+)`", text.strip())
    return [found[2] for found in _FENCED.finditer(text)] or [inline[1] if inline else text]


def _spellings(code: str, sql: bool) -> set[str]:
    """There are two, since a file's reader takes the indent off a gold's first line."""
    if sql:
        spaced = _STRING_OR_SPACE.sub(lambda found: found[1] or " ", code.strip().rstrip("; \n"))
        return {re.sub(r"""('(?:[^']|'')*'|"[^"]*")| ?([(),=<>]) ?""", lambda found: found[1] or found[2], spaced)}
    lines = "\n".join(line.rstrip() for line in code.splitlines() if line.strip())
    return {lines.strip(), textwrap.dedent(lines)}
