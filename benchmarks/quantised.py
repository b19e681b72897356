"""A bank that was built on the demo model's published weights, on llama.cpp's quantisations of them.

It sets what a host would foresee from the bank's own problems beside what new ones get. Run it in .venv-llama-cpp.
"""

from pathlib import Path

import click
import llama_cpp
import numpy as np

from rlc_client import Corrector, LocalBank, load_model
from rlc_client.engines.demo import download
from rlc_client.engines.demo_quantising import FILES, write_gguf
from rlc_client.method.probe import probe_agreement
from rlc_client.method.quantised import measure_drift
from rlc_evaluator.grading import Grader
from rlc_evaluator.journal import Journal
from rlc_evaluator.problems import read_problems
from rlc_evaluator.runs import ArmRunner, corrector_arm
from rlc_proto.bankfile import read_bank_file


def gguf_file(folder: Path, kind: str) -> Path:
    path = folder / f"{kind}.gguf"
    if path.exists():
        return path
    folder.mkdir(parents=True, exist_ok=True)
    if kind == "F32":
        write_gguf(download(FILES), path, quantised=False)
        return path
    parameters = llama_cpp.llama_model_quantize_default_params()
    parameters.ftype = getattr(llama_cpp, f"LLAMA_FTYPE_MOSTLY_{kind}")
    if llama_cpp.llama_model_quantize(bytes(gguf_file(folder, "F32")), bytes(path), parameters):
        raise click.ClickException(f"llama.cpp could not quantise to {kind}")
    return path


@click.command()
@click.argument("problems", type=click.Path(path_type=Path))
@click.argument("bank_file", type=click.Path(path_type=Path))
@click.argument("folder", type=click.Path(path_type=Path))
@click.argument("kinds", nargs=-1, required=True)
@click.option("--tokens", default=96)
def main(problems: Path, bank_file: Path, folder: Path, kinds: tuple[str, ...], tokens: int) -> None:
    """The files of these KINDS, such as F32, Q8_0 and Q4_K_M, are kept in FOLDER."""
    bank = LocalBank(read_bank_file(bank_file))
    with Grader() as grader:
        for kind in kinds:
            corrector = Corrector(*load_model(gguf_file(folder, kind), engine="llama.cpp"), bank, strict=True)
            drift = measure_drift(corrector.decoder, bank)
            foreseen = drift.hit_rates(corrector.settings.threshold)
            attempts = ArmRunner(tokens, grader, Journal()).run(
                corrector_arm("bank", corrector), read_problems(problems)
            )
            hits = np.mean([each.answer.interventions > 0 for each in attempts])
            print(
                f"{kind}: the probe agrees {probe_agreement(corrector.decoder, bank.manifest):.4f}, "
                f"own keys match at {np.median(drift.own):.3f}, "
                f"foreseen hit rate {foreseen.before:.0%} to {foreseen.now:.0%}; of {len(attempts)} new problems, "
                f"{hits:.1%} hit and {sum(each.grade.correct for each in attempts)} are right",
                flush=True,
            )


if __name__ == "__main__":
    main()
