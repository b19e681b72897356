"""The banks of a reproduction. Each is made once: a later run finds it in the service, by a digest in its origin."""

import logging
from collections.abc import Callable
from dataclasses import astuple, dataclass

from rlc_builder import router
from rlc_builder.build import Recipe, build
from rlc_builder.releasing.release import Release
from rlc_builder.reproduction.config import Config
from rlc_builder.reproduction.corpus import Corpus
from rlc_builder.teachers import Teacher
from rlc_builder.transfer import methods
from rlc_builder.transfer.recording import Recording
from rlc_builder.workshop import Workshop
from rlc_client import BankClient
from rlc_client.banks.bank import Bank
from rlc_client.engines.models import model_name
from rlc_evaluator.journal import digest
from rlc_proto.contents import Contents

_MARK = "reproduction"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Banks:
    config: Config
    corpus: Corpus
    service: BankClient
    teacher: Teacher

    def built(self, shop: Workshop) -> Bank:
        wanted, training = self.config.bank, self.corpus.training
        recipe = Recipe(
            wanted.recipe, [wanted.layer], wanted.epochs, guidance=wanted.guidance if wanted.recipe == "paper" else None
        )

        def make() -> Contents:
            return build(shop, training.problems, self.teacher, recipe)

        # A bank that was made with the note before the steps keeps its name.
        chosen = astuple(recipe)[: 7 if recipe.guidance == "after" else 6]
        inputs = chosen, self.teacher.name, [astuple(problem) for problem in training.problems]
        return self._once(shop, wanted.name, inputs, make)

    def routed(self, shop: Workshop, bank: Bank) -> Bank:
        """Raises TooFewLabels. The router is kept even if it does no better than always using the bank."""
        assert self.config.router
        classifier, problems = self.config.router.classifier, self.corpus.routing.problems

        def make() -> Contents:
            contents = bank.download()
            labels = router.label(shop, contents, problems)
            if classifier:
                trained = router.train_classifier(labels, classifier, shop.decoder.anatomy.device)
            else:
                states = router.router_inputs(shop, labels.questions, bank.manifest)
                trained = router.train_linear(states, labels.rescued)
            _log.info("The router %s", trained)
            return router.with_router(contents, trained, "classifier" if classifier else "linear")

        inputs = _identity(bank), classifier, [astuple(problem) for problem in problems]
        return self._once(shop, self.config.bank.name, inputs, make, bank)

    def at_layer(self, shop: Workshop, bank: Bank, layer: int) -> Bank:
        """From the same trajectories and advice."""
        if layer == bank.manifest.layer:
            return bank

        def make() -> Contents:
            return methods.replay(shop, bank.download(), [layer]).bank

        return self._once(shop, f"{self.config.bank.name}-layer", (_identity(bank), layer), make, bank)

    def recorded(self, shop: Workshop, bank: Bank) -> Recording | None:
        """What `moved` will need of the bank's own model, which by then has left memory."""
        assert self.config.transfer
        aligning = self.config.transfer.method == "align" and bank.manifest.entries
        return methods.record_source(shop, bank.download()) if aligning else None

    def moved(self, shop: Workshop, bank: Bank, states: Recording | None) -> Bank:
        assert self.config.transfer
        method = self.config.transfer.method

        def make() -> Contents:
            contents = bank.download()
            if states:
                return methods.align(shop, contents, states).bank
            return (methods.direct if method == "direct" else methods.replay)(shop, contents).bank

        return self._once(shop, f"{self.config.bank.name}-moved", (_identity(bank), method), make, bank)

    def _once(
        self, shop: Workshop, name: str, inputs: object, make: Callable[[], Contents], parent: Bank | None = None
    ) -> Bank:
        """A new bank takes no fixes from an earlier one of its name, since they would change what is measured."""
        mark = digest(name, shop.weights, shop.system_prompt, shop.runner.max_new_tokens, inputs)[:16]
        marked = [each for each in self.service.versions() if each.origin.get(_MARK) == mark and each.name == name]
        if marked:
            manifest = min(marked, key=lambda each: each.created_at)  # its children inherit the mark
            _log.info("Using %s, from an earlier run", manifest.address)
        else:
            address, model = parent.address if parent else None, model_name(shop.decoder.anatomy.model)
            release = Release.begin(self.service, address, name, to_model=model, drop_fixes=not parent)
            contents = make()
            manifest = release.publish(self.service, contents.derive(origin={**contents.manifest.origin, _MARK: mark}))
            _log.info("Published %s, with %d entries", manifest.address, manifest.entries)
        return self.service.open(manifest.address)


def _identity(bank: Bank) -> object:
    return bank.manifest.content_hash, bank.manifest.layer, bank.manifest.settings.model_dump()
