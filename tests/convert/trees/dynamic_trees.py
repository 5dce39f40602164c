"""Seeded dynamic fault trees, and their Markov chains, built step by step with no code of flowgraph."""

import random
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply


@dataclass
class Tree:
    """Each gate comes after its inputs. An event has a rate and a dormancy, or a probability and None."""

    events: dict[str, tuple[float, float | None]] = field(default_factory=dict)
    gates: dict[str, tuple[str, list[str]]] = field(default_factory=dict)
    dependencies: list[tuple[float, str, list[str]]] = field(default_factory=list)
    restrictions: list[tuple[str, list[str]]] = field(default_factory=list)
    top: str = ""

    def text(self):
        lines = [f"toplevel {self.top}"]
        lines += [f"{name} {kind} {' '.join(inputs)}" for name, (kind, inputs) in reversed(self.gates.items())]
        for k, (p, trigger, dependents) in enumerate(self.dependencies):
            lines.append(f"D{k} {'fdep' if p == 1 else f'pdep={p}'} {trigger} {' '.join(dependents)}")
        lines += [f"R{k} {kind} {' '.join(inputs)}" for k, (kind, inputs) in enumerate(self.restrictions)]
        for name, (x, dormancy) in self.events.items():
            lines.append(f"{name} prob={x} dorm=1" if dormancy is None else f"{name} lambda={x} dorm={dormancy}")
        return "".join(f"{line};\n" for line in lines)


def random_tree(seed, strict_gates=True):
    rng, tree = random.Random(seed), Tree()
    kinds = ["and", "or", "vot2", "pand", "por", *(["pand<", "por<"] if strict_gates else [])]
    spares = []

    def event(is_top_module):
        name = f"e{len(tree.events)}"
        is_certain = is_top_module and rng.random() < 0.15
        tree.events[name] = (0.3, None) if is_certain else (rng.choice([0.5, 1, 2]), rng.choice([0, 0, 0.4, 1]))
        return name

    def gate(kind, inputs):
        tree.gates[name := f"g{len(tree.gates)}"] = kind, inputs
        return name

    def node(depth, module, is_top_module=False):
        """Return a new node, or one of the same module."""
        if module and rng.random() < 0.2:
            return rng.choice(module)
        if not depth or len(tree.events) > 5 or (not is_top_module and rng.random() < 0.6):
            name = event(is_top_module)
        elif rng.random() < 0.5:
            primary = node(depth - 1, [])
            others = [rng.choice(spares) if spares and rng.random() < 0.6 else node(depth - 1, []) for _ in "ab"]
            others = list(dict.fromkeys(others[: rng.randint(1, 2)]))
            spares.extend(others)
            name = gate("wsp", [primary, *others])
        else:
            inputs = dict.fromkeys(node(depth - 1, module, is_top_module) for _ in range(rng.randint(2, 3)))
            name = gate(rng.choice(kinds) if len(inputs) > 1 else "or", list(inputs))
        module.append(name)
        return name

    top_module = []
    inputs = list(dict.fromkeys(node(rng.randint(1, 2), top_module, True) for _ in range(rng.randint(2, 3))))
    tree.top = gate(rng.choice(kinds) if len(inputs) > 1 else "or", inputs)
    everything = [*tree.events, *tree.gates]
    for _ in range(rng.choice([0, 1, 1, 2])):
        trigger = rng.choice(everything)
        if others := [name for name in tree.events if name != trigger]:
            tree.dependencies.append(
                (rng.choice([1, 1, 0.6]), trigger, rng.sample(others, min(rng.randint(1, 2), len(others))))
            )
    if rng.random() < 0.4:
        tree.restrictions.append((rng.choice(["seq", "seq", "mutex"]), rng.sample(everything, 2)))
    return tree


class State(NamedTuple):
    failed: frozenset
    safe: frozenset
    uses: tuple  # pairs of a spare gate and its input
    active: frozenset
    tossed: frozenset  # the dependencies whose trigger has failed
    due: frozenset  # the dependent failures that are still to come


class Chain:
    """`order` picks the next of the dependent failures that are due together."""

    def __init__(self, tree, order=min):
        self.tree, self.order = tree, order
        self.spare_gates = {name: inputs for name, (kind, inputs) in tree.gates.items() if kind == "wsp"}
        self.module = {name: {name} for name in (*tree.events, *tree.gates)}
        for name, (kind, inputs) in tree.gates.items():
            joined = self.module[name].union(*(self.module[own] for own in inputs if kind != "wsp"))
            self.module |= dict.fromkeys(joined, joined)

    def woken(self, active, uses):
        while (more := active.union(*(self.module[own] for gate, own in uses.items() if gate in active))) != active:
            active = more
        return frozenset(active)

    def step(self, state, event):
        """Return the state after one event's failure, or None if a restriction forbids it."""
        failed, safe, uses = {event, *state.failed}, set(state.safe), dict(state.uses)
        for name, (kind, inputs) in self.tree.gates.items():
            down, new = [own in failed for own in inputs], [own in failed - state.failed for own in inputs]
            if name in failed or name in safe:
                continue
            if kind == "wsp" and uses[name] in failed:
                later = inputs[inputs.index(uses.pop(name)) + 1 :]
                if free := [own for own in later if own not in failed and own not in uses.values()]:
                    uses[name] = free[0]
                else:
                    failed.add(name)
            is_tie = kind.endswith("<") and sum(new) > 1
            if kind.startswith("pand") and (is_tie or down != sorted(down, reverse=True)):
                safe.add(name)
            elif kind.startswith("por") and any(down):
                (failed if down[0] and not is_tie else safe).add(name)
            elif kind != "wsp" and sum(down) >= {"or": 1, "vot2": 2}.get(kind, len(inputs)):
                failed.add(name)
        for kind, inputs in self.tree.restrictions:
            down = [own in failed for own in inputs]
            if sum(down) > 1 if kind == "mutex" else any(b and not a for a, b in pairwise(down)):
                return None
            if kind == "seq" and any(b == event and a not in state.failed for a, b in pairwise(inputs)):
                return None
        active, uses = self.woken(state.active, uses), tuple(sorted(uses.items()))
        return State(frozenset(failed), frozenset(safe), uses, active, state.tossed, state.due - failed)

    def settled(self, state, weight):
        """Yield the ways in which an instant ends, with their probabilities."""
        for k, (p, trigger, dependents) in enumerate(self.tree.dependencies):
            if trigger in state.failed and k not in state.tossed:
                state = state._replace(tossed=state.tossed | {k})
                yield from self.settled(state._replace(due=(state.due | {*dependents}) - state.failed), weight * p)
                yield from self.settled(state, weight * (1 - p)) if p < 1 else ()
                return
        if ready := [event for event in state.due if self.step(state, event)]:
            yield from self.settled(self.step(state, self.order(ready, key=list(self.tree.events).index)), weight)
        else:
            yield state, weight

    def starts(self):
        uses = {gate: inputs[0] for gate, inputs in self.spare_gates.items()}
        dormant = set().union(*(self.module[own] for inputs in self.spare_gates.values() for own in inputs))
        active = self.woken(self.module.keys() - dormant | self.module[self.tree.top], uses)
        chances = {name: p for name, (p, dormancy) in self.tree.events.items() if dormancy is None}
        for outcome in product([False, True], repeat=len(chances)):
            due, none = frozenset(name for name, fails in zip(chances, outcome) if fails), frozenset()
            weight = np.prod([p if name in due else 1 - p for name, p in chances.items()])
            yield from self.settled(State(none, none, tuple(sorted(uses.items())), active, none, due), weight)

    def unreliability(self, time):
        numbers, states, arrows = {}, [], []

        def number(state):
            if state not in numbers:
                numbers[state] = len(states)
                states.append(state)
            return numbers[state]

        starts = [(number(state), weight) for state, weight in self.starts()]
        for source, state in enumerate(states):
            for event, (rate, dormancy) in self.tree.events.items() if self.tree.top not in state.failed else ():
                if dormancy is not None and event not in state.failed and (after := self.step(state, event)):
                    for target, own in self.settled(after, rate * (1 if event in state.active else dormancy)):
                        arrows += [(own, number(target), source), (-own, source, source)]
        start = np.bincount(*zip(*starts), minlength=len(states))
        rates, rows, columns = zip((0.0, 0, 0), *arrows)
        at_time = expm_multiply(time * csr_array((rates, (rows, columns)), shape=(len(states),) * 2), start)
        return sum(p for p, state in zip(at_time, states) if self.tree.top in state.failed)
