"""The three ways to move a bank to the model of a Workshop. Each gives unpublished contents."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from rlc_builder.lessons import LEAST_PROBLEMS, count_problems
from rlc_builder.recipes.fitted import EPOCHS, Plan, is_fitted, refit
from rlc_builder.recipes.fitting import Targets
from rlc_builder.teaching.edits import taught_rows
from rlc_builder.transfer.alignment import Alignment, fit_map, mapped
from rlc_builder.transfer.recording import Recording, record
from rlc_builder.transfer.replaying import replay_differences
from rlc_builder.transfer.texts import answered, everyday_texts, evidence_texts
from rlc_builder.workshop import Workshop
from rlc_client.engines.models import model_name
from rlc_evaluator.problems import Problem
from rlc_proto.address import resolve_layer
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest
from rlc_proto.sharing import Target, shared
from rlc_proto.statemap import StateMap


@dataclass(frozen=True)
class Moved:
    """`state_map` and `alignment` are those of `align`."""

    method: str
    bank: Contents
    state_map: StateMap | None = None
    alignment: Alignment | None = None

    @property
    def target(self) -> Target:
        """With which the service makes the same version of a direct or aligned move."""
        return Target.of(**{name: getattr(self.bank.manifest, name) for name in Target.model_fields})


def direct(shop: Workshop, bank: Contents, layer: int | None = None) -> Moved:
    """The same vectors, by default at the same distance from the output."""
    anatomy = shop.decoder.anatomy
    shape = {"num_layers": anatomy.num_layers, "width": anatomy.width, "layer": layer}
    prompting = {"system_prompt": shop.system_prompt, "template_args": shop.decoder.codec.stored_args}
    target = Target.of(model=model_name(anatomy.model), **prompting, **shape)
    return Moved("direct", Contents(shared(bank.manifest, target), bank.entries, bank.attachments))


def check_texts(bank: Contents, problems: Sequence[Problem]) -> None:
    """Raises now, before a model is loaded, if there is too little to align on."""
    if bank.manifest.taught and taught_rows(bank).all():
        raise InvalidInput(f"all entries of {bank.manifest.address} were taught, which no map carries over; replay it")
    if (count := count_problems(evidence_texts(bank)) + len(problems)) < LEAST_PROBLEMS:
        raise InvalidInput(
            f"aligning takes texts of the bank's kind, and there are {count}; give --problems, a few hundred or more"
        )


def record_source(shop: Workshop, bank: Contents, problems: Sequence[Problem] = ()) -> Recording:
    """The first half of `align`, in the bank's own model: its states on the evidence and on `problems`."""
    check_texts(bank, problems)
    found = [*evidence_texts(bank), *answered(shop, problems)]
    own = list({(text.problem.transcript, text.text): text for text in found}.values())
    texts = [*own, *everyday_texts(shop)]
    return Recording(
        bank.manifest, texts, len(own), record(shop, texts, bank.manifest.layer, bool(bank.manifest.skills))
    )


def check_recording(bank: Manifest, source: Recording) -> None:
    ours, theirs = (
        f"{each.model}/{each.layer} (width {each.width}{', with skills' * bool(each.skills)})"
        for each in (bank, source.manifest)
    )
    if ours != theirs:
        raise InvalidInput(f"the source's states are of {theirs}, and the bank is of {ours}")


def align(shop: Workshop, bank: Contents, source: Recording, layer: int | None = None) -> Moved:
    """The second half: this model reads the same texts, and the bank goes through maps between the two."""
    check_recording(bank.manifest, source)
    layer = matching_layer(bank.manifest, shop.decoder.anatomy.num_layers, layer)
    states = record(shop, source.texts, layer, bool(bank.manifest.skills))
    target = Recording(replace(shop, encoder=bank.manifest.encoder).manifest(layer), source.texts, source.own, states)
    state_map, alignment = fit_map(bank, source, target)
    return Moved("align", mapped(bank, state_map), state_map, alignment)


def has_evidence(bank: Contents) -> bool:
    return any(item.problem and (item.corrected_step or item.guidance) for item in bank.entries.evidence)


def check_evidence(bank: Contents) -> None:
    """Raises now, before a model is loaded, if the bank can't be replayed."""
    if not has_evidence(bank):
        raise InvalidInput(
            f"bank {bank.manifest.address} has no evidence to replay; import an export that has it, or align it"
        )


def replay(
    shop: Workshop, bank: Contents, layers: Sequence[int] = (), epochs: int | None = None, targets: Targets = "auto"
) -> Moved:
    """Vectors made anew from the evidence, as the source's were: fitted, or as the paper's differences.

    `targets` chooses a fit's lessons as in a build. The bank's own lessons take the place of the teacher's.
    """
    check_evidence(bank)
    source, depth = bank.manifest, shop.decoder.anatomy.num_layers
    layers = layers or [matching_layer(source, depth)]
    if targets == "own" and not source.skills:
        raise InvalidInput(f"{source.address} has no skills, so it can't learn from the model's own answers")
    if not is_fitted(source) and all(item.problem and item.guidance for item in bank.entries.evidence):
        if len(layers) > 1 or epochs or targets != "auto":
            raise InvalidInput(
                f"{source.address} has the paper's vectors: give one layer, and no --epochs or --targets"
            )
        return Moved("replay", replay_differences(shop, bank, resolve_layer(layers[0], depth)))
    before = source.origin.get("epochs", "")
    epochs = epochs or (before.isdecimal() and int(before)) or EPOCHS
    fitted = refit(shop, bank, Plan(layers, epochs, targets=targets))
    origin = {**fitted.manifest.origin, "transfer": "replay", "source": source.address}
    return Moved("replay", fitted.derive(model=model_name(shop.decoder.anatomy.model), origin=origin))


def matching_layer(source: Manifest, depth: int, chosen: int | None = None) -> int:
    """A block in the last quarter keeps its distance from the output, as in the paper; another, its share of depth."""
    if chosen is not None:
        return resolve_layer(chosen, depth)
    distance = source.num_layers - source.layer
    if 4 * distance <= source.num_layers and distance <= depth:
        return depth - distance
    return source.layer * depth // source.num_layers
