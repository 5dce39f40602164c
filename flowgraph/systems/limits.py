"""The stated limits of exploring. Each is tested before the memory for the next step is taken."""

from typing import NamedTuple

MOST_STATES = 5_000_000


class ExplorationLimits(NamedTuple):
    states: int = MOST_STATES
    arrows: int = 60_000_000  # at some 15 bytes each
    clocked_states: int = 50_000  # where a general clock runs, since those engines go state by state
    terms: int = 100_000  # distinct formulas among the rates and probabilities, each of which SymPy builds
    cohorts: int = 6_000_000  # in all copy lists together, at some microseconds each
    cells: int = 2**31  # numbers in the targets of all arrows, which is what the time goes by


STATED = ExplorationLimits()
# For a look at a system that may be far too large: a few seconds at most.
QUICK = ExplorationLimits(arrows=12_000_000, clocked_states=10_000, terms=20_000, cohorts=400_000, cells=2**27)
FOR_GRAPHS = ExplorationLimits(arrows=50_000)  # each arrow becomes several Python objects and a formula
FOR_FORMULAS = FOR_GRAPHS._replace(cohorts=100_000)  # a second's work; thousands of such states never give a formula

MOST_OUTCOMES = 200_000  # of one event among the copies in one local state
MOST_CELLS = 2**25  # numbers in the states that are being worked on: 256 MB
MOST_MOVES = 10_000  # in one instant, besides a few for each copy


class TooLarge(Exception):
    """The system passes a limit. The message says which, as a clause about "it"."""
