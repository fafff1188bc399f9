"""The constellations on which a workload is planned."""

from dataclasses import replace

from starveri.evaluation import paper
from starveri.evaluation.study import Case, Study, walker_shell
from starveri.scenario.model import Scenario


def skies(study: Study, case: Case) -> dict[str, Scenario]:
    """A case on its own shell, with StarryNet's phasing, and on the user's constellations."""
    shell = walker_shell(case)
    phased = replace(shell, phasing=paper.STARRYNET_PHASING % shell.planes)
    named = {
        case.constellation: case.scenario,
        f"{case.constellation}, StarryNet's phasing": replace(case.scenario, shells=(phased,)),
    }
    for other in study.constellations:
        named[other.name] = replace(
            case.scenario, shells=other.shells, start=other.start, ground=other.ground
        )
    return named
