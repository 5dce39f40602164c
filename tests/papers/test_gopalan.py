"""Gopalan et al.: the busy times and the cost. The paper has no numbers, so its Table 1 is followed afresh."""

import random
from collections import Counter

import numpy as np
import pytest
from scipy.linalg import expm

import flowgraph
from tests.checks import MODELS


def busy_times_by_phases(t, p, q, pm_rates, repair_rates):
    """Return the time of each activity by t, if the life and the visits have two phases and the rest one.

    A state is the server's activity (or the phase of his absence), the units failed, and the phase of the life.
    """
    maintaining = [f"maintaining[{i + 1}]" for i in range(len(p))]
    repairing = [f"repairing[{j + 1}]" for j in range(len(q))]

    def moves(server, failed, phase):
        if failed < 2 and server != "inspecting" and server not in maintaining:
            yield 0.25, (server, failed + phase, 1 - phase)
        if server == "away":
            yield 0.5, ("coming", failed, phase)
        elif server == "coming":
            yield 0.5, ("diagnosing" if failed == 2 else "inspecting", failed, 0)
        elif server == "inspecting":
            yield from ((4 * probability, (task, failed, 0)) for probability, task in zip(p, maintaining))
        elif server == "diagnosing":
            yield from ((2 * probability, (task, failed, phase)) for probability, task in zip(q, repairing))
        elif server in maintaining:
            yield pm_rates[maintaining.index(server)], ("diagnosing" if failed else "away", failed, 0)
        else:
            yield repair_rates[repairing.index(server)], ("diagnosing" if failed == 2 else "away", failed - 1, phase)

    states = [("away", 0, 0)]
    for state in states:
        states += [target for _, target in moves(*state) if target not in states]
    n = len(states)
    generator = np.zeros((2 * n, 2 * n))
    generator[:n, n:] = np.eye(n)  # integrates the probabilities
    for i, state in enumerate(states):
        for rate, target in moves(*state):
            generator[i, states.index(target)] += rate
            generator[i, i] -= rate
    busy = Counter()
    for state, time in zip(states, expm(generator * t)[0, n:]):
        busy[state[0]] += time
    return {task: busy[task] for task in ["inspecting", "diagnosing", *maintaining, *repairing]}


@pytest.mark.parametrize(
    ("p", "q", "pm_rates", "repair_rates"),
    [([1], [1], [2], [0.5]), ([0.5, 0.25, 0.25], [0.75, 0.25], [2, 1, 4], [0.5, 0.125])],
)
def test_busy_times_and_cost_for_any_number_of_types(p, q, pm_rates, repair_rates):
    laws = {"life": "erlang(k=2, rate=0.25)", "visit": "erlang(k=2, rate=0.5)"}
    laws |= {"inspect": "exponential(rate=4)", "diagnose": "exponential(rate=2)"}
    laws |= {f"pm[{i}]": f"exponential(rate={rate})" for i, rate in enumerate(pm_rates, 1)}
    laws |= {f"repair[{j}]": f"exponential(rate={rate})" for j, rate in enumerate(repair_rates, 1)}
    c_pm, c_repair = [20, 35, 50][: len(p)], [60, 90][: len(q)]
    lists = {"p": p, "q": q, "c_pm": c_pm, "c_repair": c_repair, "pm_scale": p, "repair_scale": q}
    model = flowgraph.load(MODELS / "gopalan_busy_times.sfg", **lists, **laws)
    expected = busy_times_by_phases(30, p, q, pm_rates, repair_rates)
    expected["cost"] = np.dot([10, 15, *c_pm, *c_repair], list(expected.values()))
    for output, exact in expected.items():
        result = model.result(f"{output}(30)")
        assert abs(result.value - exact) <= result.error + 1e-13 * exact  # the rounding of expm
        assert result.error <= 1e-7 * exact


def simulated_cost(horizon, draw):
    """Follow the server of gopalan_busy_times.sfg through one run."""
    now = cost = 0.0
    failed, life_left = 0, draw.weibullvariate(12, 2)

    def spend(duration, price, *, is_ageing):
        nonlocal now, cost, failed, life_left
        cost += price * max(min(duration, horizon - now), 0)
        now += duration
        life_left -= duration * is_ageing
        while life_left < 0 and failed < 2:
            failed, life_left = failed + 1, life_left + draw.weibullvariate(12, 2)

    while now < horizon:
        spend(draw.gammavariate(2.5, 3), 0, is_ageing=True)
        if failed < 2:
            scale, price = (0.5, 20) if draw.random() < 0.7 else (1.5, 35)
            spend(0.25, 10, is_ageing=False)
            spend(scale * draw.lognormvariate(0, 0.4), price, is_ageing=False)
            life_left = draw.weibullvariate(12, 2)
        while failed:
            scale, price = (2, 60) if draw.random() < 0.6 else (5, 90)
            spend(draw.uniform(0.25, 0.75), 15, is_ageing=True)
            spend(draw.weibullvariate(scale, 1.5), price, is_ageing=True)
            failed -= 1
            if failed:
                life_left = draw.weibullvariate(12, 2)
    return cost


def test_cost_with_all_laws_general():
    draw = random.Random(1)
    costs = np.array([simulated_cost(16, draw) for _ in range(60_000)])
    result = flowgraph.load(MODELS / "gopalan_busy_times.sfg").result("cost(16)")
    assert result.is_accurate
    assert result.value == pytest.approx(costs.mean(), abs=4 * costs.std() / np.sqrt(len(costs)))
