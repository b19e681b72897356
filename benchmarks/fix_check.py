"""The check that tells a rewording from a near miss, by itself: no language model runs.

It fits the weights of `rlc_client/fixes/weights.json` to the model-written help desks in help_desks.jsonl and to a
training file of WikiBigEdit. The figures are those of each desk under weights that were fitted without it.
"""

import json
from pathlib import Path

import click
import numpy as np
from fix_rivals import rows_of

from rlc_client.encoders.loading import find_encoder
from rlc_client.fixes import meaning
from rlc_client.fixes.index import NEAR
from rlc_client.fixes.rules import objection
from rlc_client.fixes.sentences import core_of
from rlc_client.fixes.words import without_typos, words_of

DESKS = Path(__file__).with_name("help_desks.jsonl")
_FACTS, _RIDGE = 400, 0.3
_WEIGHTS = {"rewording": 1, "near miss": 1, "crossed rewording": 0.6, "crossed near miss": 0.3, "other fact": 0.3}
_WEIGHTS |= {"wiki rewording": 0.8, "wiki near miss": 3}


def pairs(wiki: list[dict], desks: list[dict]) -> list[tuple[str, str, str, str, str]]:
    """(kind, fold, question, wording, answer). A crossed pair has one of the rewordings for its wording."""
    folds = sorted({row["desk"] for row in desks})
    found = []
    for number, row in enumerate(wiki):
        own = row["question"], row["answer"]
        found += [("wiki rewording", folds[number % len(folds)], row["rewording"], *own)] * (number < _FACTS)
        found.append(("wiki near miss", folds[number % len(folds)], row["near_miss"], *own))
    for row in desks:
        desk, question, answer = row["desk"], row["question"], row["answer"]
        found += [("rewording", desk, each, question, answer) for each in row["rewordings"]]
        found += [("near miss", desk, each, question, answer) for each in row["near_misses"]]
        for wording in row["rewordings"]:
            found.append(("crossed rewording", desk, question, wording, answer))
            found += [("crossed near miss", desk, each, wording, answer) for each in row["near_misses"]]
        others = (other for other in desks if other["desk"] == desk and other is not row)
        found += [
            ("other fact", desk, each, question, answer) for o in others for each in (o["question"], *o["rewordings"])
        ]
    return found


def logistic(signs: np.ndarray, wanted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By Newton's method. The last column of `signs` is the intercept's."""
    found, ridge = np.zeros(signs.shape[1]), _RIDGE * np.diag([1] * (signs.shape[1] - 1) + [0])
    for _ in range(12):
        chances = 1 / (1 + np.exp(-signs @ found))
        curvature = (signs.T * (weights * chances * (1 - chances))) @ signs + ridge
        found -= np.linalg.solve(curvature, signs.T @ (weights * (chances - wanted)) + ridge @ found)
    return found


@click.command()
@click.argument("train", type=click.Path(exists=True, path_type=Path))
@click.option("--encoder", default="sentence-transformers/all-MiniLM-L6-v2")
@click.option("--write", is_flag=True, help="Store the weights in the package.")
def main(train: Path, encoder: str, write: bool) -> None:
    """TRAIN has rows of question, answer, rewording and near_miss."""
    judge, everything, kept = meaning.Judge(find_encoder(encoder)), pairs(rows_of(train), rows_of(DESKS)), []
    for kind, fold, question, text, said in everything:
        wording, answer = words_of(core_of(text)), words_of(said)
        known = ({word.plain for word in own} for own in (wording.all, wording.names))
        asked = words_of(core_of(without_typos(question, *known, judge.encoder.is_word)))
        if not objection(asked, wording, answer) and judge.vector(asked) @ judge.vector(wording) >= NEAR:
            found = judge.compare(asked, wording, answer).objection
            if not (found and found.check == "rare words"):
                kept.append((kind, fold, [*judge.signs(asked, wording, answer), 1]))
    kinds, folds, signs = map(np.array, zip(*kept, strict=True))
    wanted, weights = np.char.endswith(kinds, "rewording"), np.array([_WEIGHTS[kind] for kind in kinds])
    scores = np.zeros(len(kept))
    for fold in set(folds):
        own = folds == fold
        scores[own] = signs[own] @ logistic(signs[~own], wanted[~own], weights[~own])
    for kind in _WEIGHTS:
        total, own = sum(each[0] == kind for each in everything), kinds == kind
        print(
            f"{kind}: of {total}, {own.sum()} are near and pass the rules, and {(scores[own] >= 0).sum()} the score too"
        )
    fitted = logistic(signs, wanted, weights).round(3).tolist()
    print(dict(zip([*meaning.Signs._fields, "intercept"], fitted, strict=True)))
    if write:
        path = Path(meaning.__file__).with_name("weights.json")
        stored = json.loads(path.read_text()) | {judge.encoder.record.checksum: fitted}
        path.write_text("{\n" + ",\n".join(f'  "{name}": {own}' for name, own in stored.items()) + "\n}\n")


if __name__ == "__main__":
    main()
