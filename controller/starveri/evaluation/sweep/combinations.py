"""Makes a checked scenario of each combination of values."""

import copy
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

from starveri.errors import InputError
from starveri.evaluation.sweep.variations import Value, Variation
from starveri.scenario.formats.limits import MAX_COMBINATIONS
from starveri.scenario.formats.names import printable
from starveri.scenario.loading import checked_scenario, read_document, scenario_path
from starveri.scenario.model import Scenario
from starveri.simulation.simulator import require_flows, step_count


@dataclass(frozen=True)
class Combination:
    values: tuple[Value, ...]  # one of each variation
    scenario: Scenario
    steps: int


def combine(
    source: str | os.PathLike[str],
    variations: Sequence[Variation],
    *,
    steps: int | None = None,
    planner: str | None = None,
    threshold: str | None = None,
    theta: int | None = None,
) -> list[Combination]:
    """The last key varies fastest. The keywords are those of `simulate` and `load_scenario`."""
    rules = {"planner": planner, "threshold": threshold, "theta": theta}
    _check_variations(variations, steps, [key for key in rules if rules[key] is not None])
    path = scenario_path(source)
    document, notes, origins = read_document(path, rules)
    for variation in variations:
        origins.pop(variation.key, None)
    combined = []
    for values in product(*(variation.values for variation in variations)):
        varied, chosen = copy.deepcopy(document), [*zip(variations, values, strict=True)]
        for variation, value in chosen:
            variation.put(value, varied)
        try:
            scenario = checked_scenario(varied, path, [*notes], origins)
            require_flows(scenario)
        except InputError as error:
            named = ", ".join(f"{variation.key}={value.text[:80]}" for variation, value in chosen)
            raise InputError(f"with {printable(named)}: {error}") from None
        combined.append(Combination(values, scenario, steps or step_count(scenario)))
    return combined


def _check_variations(variations: Sequence[Variation], steps: int | None, rules: list[str]) -> None:
    for first, second in combinations(variations, 2):
        if first.overlaps(second.path):
            raise InputError(
                f"--vary {second.key}: --vary {first.key} sets that too."
                " Give each key once, with all its values."
            )
    fixed: dict[str, tuple[str, ...]] = {rule: ("verification", rule) for rule in rules}
    if steps:
        fixed["steps"] = ("duration_s",)
    for variation, (option, path) in product(variations, fixed.items()):
        if variation.overlaps(path):
            raise InputError(f"--vary {variation.key}: --{option} sets that too. Leave one out.")
    count = math.prod(len(variation.values) for variation in variations)
    if count > MAX_COMBINATIONS:
        raise InputError(
            f"--vary: this makes {count:,} combinations, and the limit is {MAX_COMBINATIONS:,}."
            " Give fewer values."
        )
