"""The copies that a count does not describe: those that hold or await a resource, or whose clock has an age.

A copy list is a sorted tuple of cohorts, each some copies that are alike and stand next to each other in every line.
So 370 pumps that wait for a crew are one cohort. A copy has an identity only while it runs a general clock: it then
holds one of that clock's slots, the lowest that was free, and each slot is a clock of the transition table.

States hold copy lists by number. The methods here go from number to number, and are applied once to each distinct list
in a batch of states, so the work in Python grows with the lists and not with the states.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count, product
from math import comb, prod
from typing import NamedTuple, TypeAlias

import sympy as sp

from flowgraph.errors import SolveError
from flowgraph.expressions import state_symbols
from flowgraph.systems.layout import Activity, LocalArrow, LocalState, PartClock, SystemLayout
from flowgraph.systems.limits import MOST_OUTCOMES, TooLarge
from flowgraph.systems.tabulation import Bags, Catalogue, TooManyOutcomes

_SENIORITY = ""  # stands for a resource, in the line of the copies at one local state
_WAITS = -1  # a kept clock waits until it runs again. The order of an arrow with a factor lasts only for the instant.
_BACK = 2**40  # a place behind every copy that is already in a line


class Ticket(NamedTuple):
    """A place in a line. A resource that serves by priority has a line for each part."""

    resource: str
    line: int
    place: int


class AgeFactor(NamedTuple):
    clock: str
    factor: sp.Expr


class CopyCohort(NamedTuple):
    """Copies that are alike, and stand next to each other in every line. `held` names the resources that each has."""

    local: int
    held: tuple[str, ...]
    ages: tuple[tuple[int, int], ...]  # each clock that has an age, with its slot or its phase (if not the first)
    has_moved: bool  # in the present move
    tickets: tuple[Ticket, ...]  # of its first copy; the others follow
    size: int
    kept: tuple[tuple[int, int], ...] = ()  # each clock that an arrow has kept, with `_WAITS` or that arrow's order

    def portion(self, first: int, size: int) -> "CopyCohort":
        tickets = tuple(Ticket(name, line, place + first) for name, line, place in self.tickets)
        return CopyCohort(self.local, self.held, self.ages, self.has_moved, tickets, size, self.kept)

    def without(self, position: int) -> list["CopyCohort"]:
        return [self.portion(0, position), self.portion(position + 1, self.size - position - 1)]

    def mark(self, clock: PartClock | None) -> int:
        return dict(self.ages).get(clock.number, 0) if clock else 0

    def with_mark(self, clock: PartClock, mark: int) -> "CopyCohort":
        return self._replace(ages=tuple(sorted({**dict(self.ages), clock.number: mark}.items())))

    def goes_on_waiting(self, arrow: LocalArrow) -> bool:
        return any(ticket.resource in arrow.target.needs for ticket in self.tickets)


CopyList: TypeAlias = tuple[CopyCohort, ...]
ListChange: TypeAlias = tuple[int, int, int]  # the new list, the copies that lead to it, and their clock's mark


def sharings(copies: int, is_possible: Sequence[bool]) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Yield each way to share copies among the possible choices: its multinomial coefficient, and the numbers.

    >>> list(sharings(2, [True, False, True]))
    [(1, (0, 0, 2)), (2, (1, 0, 1)), (1, (2, 0, 0))]
    """
    if not is_possible:
        yield 1, ()
        return
    first, *others = is_possible
    if copies and comb(copies + sum(is_possible) - 1, copies) > MOST_OUTCOMES:
        raise TooManyOutcomes
    for number in [0] if not first else range(copies + 1) if any(others) else [copies]:
        for ways, numbers in sharings(copies - number, others):
            yield ways * comb(copies, number), (number, *numbers)


class CopyLists:
    """Numbers the copy lists, and gives the number of the list that each change leads to."""

    def __init__(self, layout: SystemLayout, most_cohorts: int) -> None:
        self._layout, self._resources, self._most_cohorts = layout, layout.system.resources, most_cohorts
        self._copy_lists: Catalogue[CopyList] = Catalogue(())
        self._cohorts: dict[CopyCohort, CopyCohort] = {}  # so that the lists share them
        self._listed = 0
        self.restarts: Bags[str | AgeFactor] = Bags()  # the clocks that start anew, and the factors on ages

    def number(self, cohorts: Sequence[CopyCohort]) -> int:
        known = len(self._copy_lists)
        number = self._copy_lists.number(tuple(self._cohorts.setdefault(c, c) for c in cohorts if c.size))
        self._listed += len(cohorts) * (number == known)
        if self._listed > self._most_cohorts:
            raise TooLarge("its copies can queue or hold their clocks in too many ways")
        return number

    def copies(self, activity: Activity, copy_list: int) -> int:
        """Return the number of copies for which the activity is enabled."""
        return sum(cohort.size for cohort in self._copy_lists[copy_list] if _is_enabled(activity, cohort))

    def add_copies(self, local: LocalState, order: int, copy_list: int, size: int) -> int:
        """Return the list once copies that it did not have arrive. Within one move, a lower `order` queues first."""
        newcomers = CopyCohort(local.number, (), (), False, (), size)
        return self.number([*self._copy_lists[copy_list], self._arrive(newcomers, local, order)])

    def departures(self, activity: Activity, arrow: LocalArrow, copy_list: int) -> list[ListChange]:
        """List how one copy can take a timed arrow."""
        found, phases = [], arrow.clock.phases if arrow.clock else None
        for others, cohort in self._enabled_cohorts(activity, copy_list):
            if phases and cohort.mark(arrow.clock) < phases - 1:
                continue
            for position, ways in _positions(cohort, is_told_apart=cohort.goes_on_waiting(arrow)):
                after = [*others, *cohort.without(position), *self._move(cohort.portion(position, 1), arrow)]
                found.append((self.number(after), ways, cohort.mark(arrow.clock)))
        return found

    def advances(self, activity: Activity, clock: PartClock, copy_list: int) -> list[ListChange]:
        """List how one copy can pass to its clock's next phase."""
        found = []
        for others, cohort in self._enabled_cohorts(activity, copy_list):
            if (phase := cohort.mark(clock) + 1) != clock.phases:
                for position, ways in _positions(cohort, is_told_apart=bool(cohort.tickets)):
                    after = [*others, *cohort.without(position), cohort.portion(position, 1).with_mark(clock, phase)]
                    found.append((self.number(after), ways, phase))
        return found

    def slots(self, activity: Activity, copy_list: int) -> list[ListChange]:
        """List the slots in which the activity's clock runs, each with the list unchanged."""
        return [(copy_list, 1, cohort.mark(activity.clock)) for _, cohort in self._enabled_cohorts(activity, copy_list)]

    def first_in_line(self, activity: Activity, arrow: LocalArrow, copy_list: int) -> int:
        """Return the cohort of the earliest arrival that can take the arrow, or -1 if the activity is not for it."""
        able = [
            (min((t.place for t in cohort.tickets if t.resource == _SENIORITY), default=0), k, cohort)
            for k, cohort in enumerate(self._copy_lists[copy_list])
            if cohort.local == arrow.source.number and arrow.written.needs in (None, *cohort.held)
        ]
        return min(able)[1] if able and activity.suits(min(able)[2].held) else -1

    def move_first(self, arrow: LocalArrow, copy_list: int, k: int) -> int:
        """Return the list once the first copy of its k-th cohort has taken an arrow."""
        cohorts = list(self._copy_lists[copy_list])
        cohort = cohorts.pop(k)
        return self.number([*cohorts, *cohort.without(0), *self._move(cohort.portion(0, 1), arrow)])

    def reactions(
        self, activity: Activity, copy_list: int, is_possible: Sequence[bool]
    ) -> Iterator[tuple[int, int, tuple[int, ...]]]:
        """Yield how the copies can react to an event: the new list, the ways, and the copies on each arrow or none."""
        fixed, free = [], []
        for cohort in self._copy_lists[copy_list]:
            if not _is_enabled(activity, cohort):
                fixed.append(cohort)
            elif sum(is_possible) > 1 and any(map(cohort.goes_on_waiting, activity.arrows)):
                free += [cohort.portion(position, 1) for position in range(cohort.size)]
            else:
                free.append(cohort)
        options = [list(sharings(cohort.size, is_possible)) for cohort in free]
        if prod(map(len, options)) > MOST_OUTCOMES:
            raise TooManyOutcomes
        for choice in product(*options):
            after = list(fixed)
            for cohort, (_, numbers) in zip(free, choice):
                for arrow, number in zip(activity.arrows, numbers):
                    after += self._move(cohort.portion(0, number), arrow)
                after.append(cohort.portion(cohort.size - numbers[-1], numbers[-1]))
            totals = tuple(sum(numbers[k] for _, numbers in choice) for k in range(len(is_possible)))
            yield self.number(after), prod(ways for ways, _ in choice), totals

    def end_move(self, activities: Sequence[Activity], copy_list: int, *exists: int) -> int:
        """Return the list with the free units handed out, and no ages of clocks that neither run nor are kept."""
        cohorts = list(self._copy_lists[copy_list])
        for name in sorted({ticket.resource for cohort in cohorts for ticket in cohort.tickets} - {_SENIORITY}):
            cohorts = _serve(cohorts, name, self._resources[name].units)
        for k, cohort in enumerate(cohorts):
            if cohort.ages or cohort.has_moved:
                running = {clock.number for clock in _running(cohort, activities, exists)}
                ages = tuple(age for age in cohort.ages if age[0] in running or (age[0], _WAITS) in cohort.kept)
                kept = tuple(pair for pair in cohort.kept if pair[0] not in running or pair[1] != _WAITS)
                cohorts[k] = CopyCohort(cohort.local, cohort.held, ages, False, cohort.tickets, cohort.size, kept)
        return self.number(_in_normal_form(cohorts))

    def end_instant(self, activities: Sequence[Activity], copy_list: int, *exists: int) -> tuple[int, int]:
        """Return the list with a slot for each general clock that starts, and those clocks as a bag."""
        taken = {age for cohort in self._copy_lists[copy_list] for age in cohort.ages}
        free_slots: dict[PartClock, Iterator[int]] = defaultdict(count)
        cohorts, started = [], []
        for scaled in self._copy_lists[copy_list]:
            started += [(self.restarts.of(factor), 1) for factor in self._factors(scaled)]
            cohort = scaled._replace(kept=tuple(pair for pair in scaled.kept if pair[1] == _WAITS))
            aged = dict(cohort.ages)
            new = [c for c in _running(cohort, activities, exists) if c.phases is None and c.number not in aged]
            if new and cohort.size > MOST_OUTCOMES:
                raise TooLarge(f"{cohort.size:,} copies each run a clock that is not exponential")
            for copy in (cohort.portion(position, 1) for position in range(cohort.size)) if new else [cohort]:
                for clock in new:
                    slot = next(slot for slot in free_slots[clock] if (clock.number, slot) not in taken)
                    copy = copy.with_mark(clock, slot)
                    started.append((self.restarts.of(clock.name_in_table(slot)), 1))
                cohorts.append(copy)
        is_same = tuple(cohorts) == self._copy_lists[copy_list]
        return (copy_list if is_same else self.number(_in_normal_form(cohorts))), self.restarts.sum_of(started)

    def _factors(self, cohort: CopyCohort) -> Iterator[AgeFactor]:
        """Yield the factors by which this instant has multiplied a copy's ages."""
        for number, order in cohort.kept:
            if order != _WAITS and number in dict(cohort.ages):
                clock, arrow = self._layout.clocks[number], self._layout.arrows[order].written
                if state_symbols(factor := dict(arrow.keep)[clock.law.name]):
                    message = f"the factor on the age of {clock.name} depends on the state, which is left to simulation"
                    raise SolveError(message, arrow.place, "simulate can estimate this")
                yield AgeFactor(clock.name_in_table(cohort.mark(clock)), factor)

    def describe(self, copy_list: int) -> list[str]:
        """Return words that tell a list from every other with the same counts."""
        words = []
        for cohort in self._copy_lists[copy_list]:
            traits = [f"has {name}" for name in cohort.held]
            for name, _, place in cohort.tickets:
                traits.append(f"no. {place + 1} for {name}" if name else f"no. {place + 1} in")
            for number, mark in cohort.ages:
                clock = self._layout.clocks[number]
                verb = "keeps" if (number, _WAITS) in cohort.kept else "runs"
                traits.append(f"{clock.law.name} {mark + 1}" if clock.phases else f"{verb} {clock.name_in_table(mark)}")
            size = f"{cohort.size} " if cohort.size > 1 else ""
            words.append(" ".join([size + self._layout.local_states[cohort.local].name, *traits]))
        return words

    def _enabled_cohorts(self, activity: Activity, copy_list: int) -> Iterator[tuple[CopyList, CopyCohort]]:
        """Yield (all other cohorts, the cohort) for each cohort for which the activity is enabled."""
        cohorts = self._copy_lists[copy_list]
        return (
            (cohorts[:k] + cohorts[k + 1 :], cohort)
            for k, cohort in enumerate(cohorts)
            if _is_enabled(activity, cohort)
        )

    def _move(self, cohort: CopyCohort, arrow: LocalArrow) -> list[CopyCohort]:
        """Return the cohort at the arrow's target, or nothing if a count describes the copies there."""
        if arrow.target.list_column is None:
            return []
        written, factors = arrow.written, dict(arrow.written.keep)
        renewed = {*written.restart, *(name for name, factor in factors.items() if factor == 0)}
        renewed |= {written.clock} - factors.keys() if written.clock else set()
        names = {number: self._layout.clocks[number].law.name for number, _ in cohort.ages}
        ages = tuple(age for age in cohort.ages if names[age[0]] not in renewed)
        kept = {pair for pair in cohort.kept if pair[0] in dict(ages)}
        for number in (number for number, _ in ages if names[number] in factors):
            kept |= {(number, _WAITS), (number, _WAITS if factors[names[number]] == 1 else arrow.order)}
        return [self._arrive(cohort._replace(ages=ages, kept=tuple(sorted(kept))), arrow.target, arrow.order)]

    def _arrive(self, cohort: CopyCohort, local: LocalState, order: int) -> CopyCohort:
        """Return the cohort at the back of a local state's lines, without the resources that it no longer needs."""
        held, back = tuple(name for name in cohort.held if name in local.needs), _BACK * (order + 1)
        tickets = [ticket for ticket in cohort.tickets if ticket.resource in local.needs]
        for name in local.needs.difference(held, (ticket.resource for ticket in tickets)):
            tickets.append(Ticket(name, local.rank if self._resources[name].by_priority else 0, back))
        if local.has_seniority:
            tickets.append(Ticket(_SENIORITY, local.number, back))
        return CopyCohort(local.number, held, cohort.ages, True, tuple(sorted(tickets)), cohort.size, cohort.kept)


def _is_enabled(activity: Activity, cohort: CopyCohort) -> bool:
    return cohort.local == activity.local.number and not cohort.has_moved and activity.suits(cohort.held)


def _positions(cohort: CopyCohort, *, is_told_apart: bool) -> list[tuple[int, int]]:
    """Return the copies of a cohort to choose from, each with the number that it stands for."""
    return [(position, 1) for position in range(cohort.size)] if is_told_apart else [(0, cohort.size)]


def _running(cohort: CopyCohort, activities: Sequence[Activity], exists: Sequence[int]) -> list[PartClock]:
    own = (
        activity for activity, is_there in zip(activities, exists) if is_there and activity.local.number == cohort.local
    )
    return [activity.clock for activity in own if activity.clock and activity.suits(cohort.held)]


def _serve(cohorts: list[CopyCohort], resource: str, units: int) -> list[CopyCohort]:
    """Give the free units of a resource to the copies at the head of its lines."""
    free = units - sum(cohort.size for cohort in cohorts if resource in cohort.held)
    if not free:
        return cohorts
    waiting = sorted((t, k) for k, cohort in enumerate(cohorts) for t in cohort.tickets if t.resource == resource)
    for ticket, k in waiting:
        cohort = cohorts[k]
        if not (size := min(free, cohort.size)):
            break
        held, tickets = tuple(sorted((*cohort.held, resource))), tuple(t for t in cohort.tickets if t != ticket)
        cohorts[k] = CopyCohort(cohort.local, held, cohort.ages, cohort.has_moved, tickets, size, cohort.kept)
        cohorts += [cohort.portion(size, cohort.size - size)] if size < cohort.size else []
        free -= size
    return cohorts


def _in_normal_form(cohorts: list[CopyCohort]) -> list[CopyCohort]:
    """Close the gaps in the lines, sort the cohorts, and join those that are alike and next to each other."""
    cohorts = sorted(cohorts)
    lengths: dict[tuple[str, int], int] = defaultdict(int)
    tickets: dict[int, list[Ticket]] = defaultdict(list)
    for (name, line, _), k in sorted((ticket, k) for k, cohort in enumerate(cohorts) for ticket in cohort.tickets):
        tickets[k].append(Ticket(name, line, lengths[name, line]))
        lengths[name, line] += cohorts[k].size
    for k, own in tickets.items():
        local, held, ages, has_moved, _, size, kept = cohorts[k]
        cohorts[k] = CopyCohort(local, held, ages, has_moved, tuple(own), size, kept)
    joined: list[CopyCohort] = []
    for cohort in sorted(cohorts):
        last = joined[-1] if joined else None
        if last and last.local == cohort.local and last.portion(last.size, cohort.size) == cohort:
            joined[-1] = last._replace(size=last.size + cohort.size)
        else:
            joined.append(cohort)
    return joined
