from starveri.evaluation.live.steady import steady_path
from starveri.evaluation.study import make_study


def test_schemes_are_compared_on_paths_of_the_lengths_asked_for():
    study = make_study("full")
    for hops in study.live_load.compared_hops:
        plan = steady_path(study.live_cases[0], None, hops, 25).plan
        assert plan.relays and abs(len(plan.path) - hops) <= 2
