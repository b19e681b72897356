"""The names of the arms, and which of them an evaluation runs. It imports nothing slow, so `--help` can use it."""

from collections.abc import Collection, Mapping, Sequence

from rlc_proto.errors import InvalidInput

STEERING = ("pds", "rebalance")
HANDING = ("steer", "glimprouter", "large")
BASELINES = ("pds", "rebalance", "steer", "glimprouter")
RIVALS = (*BASELINES, "large")
CONTROLS = ("prefill-only", "decode-only", "mean-value", "shuffled-values", "random", "shared-only")
ARMS = ("native", "bank", "router", *CONTROLS, "few-shot", "retrieved-examples", "teacher", *RIVALS)


class WrongOptions(InvalidInput):
    """The options of an evaluation don't go together."""


def choose_arms(
    asked: str | Sequence[str] | None,
    usual: Sequence[str],
    lacking: Mapping[str, str],
    unsuited: Collection[str],
    engine: str,
    judged: bool,
) -> list[str]:
    """Always with `native`, which every arm is compared with. A version is `judged` by the last of its `usual` arms.

    `lacking` names what an arm can't run without and was not given. "all" leaves out those, and the `unsuited`.
    """
    inside = () if engine == "transformers" else ("teacher", *RIVALS)  # they record states, or need torch
    if asked is None:
        names = [*usual, *(name for name in BASELINES if name not in lacking)]
    else:
        names = [
            name.strip().lower().replace("_", "-") for name in (asked.split(",") if isinstance(asked, str) else asked)
        ]
    if names == ["all"]:
        names = [name for name in ARMS if name not in (*lacking, *unsuited, *inside)]
    for name in names:
        if name not in ARMS:
            raise WrongOptions(f"there is no arm {name!r}; there are {', '.join(ARMS)}, and all")
        if name in lacking:
            raise WrongOptions(f"the {name} arm needs {lacking[name]}")
        if name in inside:
            raise WrongOptions(f"the {name} arm runs on the transformers engine alone")
    return list(dict.fromkeys(["native", *names, *(usual[-1:] if judged else [])]))
