"""`--recipe stepwise`: fitted values in the paper's own way of answering, with an entry for each step."""

import random
from collections.abc import Sequence

from rlc_builder.lessons import Lesson, Reader, Reading, carve
from rlc_builder.recipes.fitting import EPOCHS, PILOT_LESSONS, FittedRecipe, Plan
from rlc_builder.recipes.held_out import HeldOut, clearly_best
from rlc_builder.recipes.interface import BuildOptions, Sizes, Workload
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.stepwise.fitting import Fit, Fitted
from rlc_builder.recipes.stepwise.pruning import drop_harmful, merge_duplicates
from rlc_builder.recipes.stepwise.validation import Validation
from rlc_builder.recipes.stepwise.values import NEIGHBOURS
from rlc_builder.recipes.tuning import settle
from rlc_builder.workshop import Workshop
from rlc_evaluator.progress import progress
from rlc_proto.contents import Contents, Entries
from rlc_proto.manifest import Settings
from rlc_proto.vectors import pack

_DEPTHS = (0.5, 0.6, 0.7)


class StepwiseRecipe(FittedRecipe):
    name = "stepwise"

    def usual_layers(self, depth: int) -> list[int]:
        return sorted({int(share * depth) for share in _DEPTHS})

    def held_out(self, reader: Reader, layer: int, readings: Sequence[Reading]) -> HeldOut:
        return Validation(reader, Likelihood(reader, layer), readings)

    def sizes(self, work: Workload, options: BuildOptions) -> Sizes:
        entries, vector = round(work.count * work.steps), 4 * work.width
        tokens, states = self._fitting_tokens(work, options), work.count * (work.question + work.answer)
        return Sizes(entries, tokens, 15 * vector * entries, 12 * vector * entries, states)

    def fit(self, shop: Workshop, lessons: Sequence[Lesson], layers: Sequence[int], plan: Plan) -> Contents:
        """Some lessons are held out for every choice. They join the bank last, with the values that they retrieve."""
        reader, notes = Reader(shop), {}
        training, held = (reader.tokenize(part) for part in carve(lessons))
        sample = _sample(training, shop.team.size)
        reader.read(shop.team.mine(held), layers, "Reading held-out solutions")
        reader.read(shop.team.mine(sample), layers, "Reading a sample of the solutions")
        losses = {layer: _pilot(reader, layer, sample, held) for layer in layers} if len(layers) > 1 else {}
        layer = clearly_best(layers, lambda candidate: losses.get(candidate, 0))
        reader.read(shop.team.mine(training), [layer], "Reading solutions")
        likelihood = Likelihood(reader, layer)
        validation = Validation(reader, likelihood, held)
        fitted = Fit(reader, likelihood, training, plan.epochs or EPOCHS).run(f"Fitting at block {layer}")
        if losses:
            notes["layer_losses"] = ", ".join(f"{candidate}: {loss:.3f}" for candidate, loss in losses.items())

        bank = _as_bank(reader, layer, training, fitted, notes)
        with progress("Pruning", 1) as bar:
            bank = drop_harmful(bank, fitted.harm, validation)
            bar.update()
        dropped = len(fitted.keys) - len(bank.entries)
        bank = settle(shop, bank, validation, plan.tune, plan.confirm)
        whole = bank.derive(Entries.join([bank.entries, validation.retrieve(bank)[0]], bank.manifest.width))
        bank = merge_duplicates(whole)
        pruned = {"dropped": str(dropped), "merged": str(len(whole.entries) - len(bank.entries))}
        return bank.derive(origin={**bank.manifest.origin, **pruned})


def _sample(training: Sequence[Reading], ranks: int) -> list[Reading]:
    """Each reading stays with the rank that it has among all."""
    rounds = range(len(training) // ranks)
    chosen = sorted(random.Random(0).sample(rounds, min(len(rounds), max(1, PILOT_LESSONS // ranks))))
    return [reading for n in chosen for reading in training[n * ranks : (n + 1) * ranks]] or list(training)


def _pilot(reader: Reader, layer: int, sample: Sequence[Reading], held: Sequence[Reading]) -> float:
    """The held-out loss after a short fit."""
    likelihood = Likelihood(reader, layer)
    fitted = Fit(reader, likelihood, sample, epochs=1).run(f"Trying block {layer}")
    return Validation(reader, likelihood, held).loss(_as_bank(reader, layer, sample, fitted, {}))


def _as_bank(
    reader: Reader, layer: int, readings: Sequence[Reading], fitted: Fitted, origin: dict[str, str]
) -> Contents:
    """Values are stored so that the paper's strengths give what was fitted."""
    settings = Settings(top_k=NEIGHBOURS)
    process, result = (half.numpy() for half in fitted.additions.chunk(2, dim=1))
    evidence = [item for reading in readings for item in reader.evidence(reading)]
    entries = Entries(fitted.keys.numpy(), process / settings.alpha_process, result / settings.alpha_result, evidence)
    manifest = reader.shop.manifest(layer, centre=pack(fitted.centre.numpy()), settings=settings, origin=origin)
    return Contents(manifest, entries)
