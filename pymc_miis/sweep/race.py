"""Race a region's strategies against the baseline in warm-up, and apply the choice.

The baseline starts, and brings the chain to the posterior's bulk. Then the first rival that could
beat it enters, and they take turns in one chain. Another enters if both are slow. At the end of
each window, the way that gave the most effective draws for its work leads. A rival that trails runs
until it has wasted its budget. The baseline is never dropped: while it trails, it runs in only some
sweeps.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_miis.adaptation import choice
from pymc_miis.adaptation.choice import Measurement, Ration
from pymc_miis.adaptation.mixing import Jumps, Mixing
from pymc_miis.graph.meter import OverBudget
from pymc_miis.native.structs import Stateful
from pymc_miis.record.format import CHOICE_COLUMNS, Outcome
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import Composition
from pymc_miis.sweep.chain import Chain

# An entrant is a candidate, by its number, or the blocks' own updates.
_UPDATES = -1
_UNMEASURED_TIME = 2.0  # sets the baseline's first ration, and decides nothing


def _entrants(way: Composition) -> tuple[int, ...]:
    return (*way.candidates, _UPDATES) if way.has_updates else way.candidates


class Race(Stateful):
    """Of one region in one chain. A rival that is dropped stays dropped.

    Attributes
    ----------
    log
        For each of the region's compositions, its row of the stat "choice".
    drops_modes
        Whether a move was dropped that had found several modes.
    """

    def __init__(self, chain: Chain, number: int) -> None:
        self._chain, self._region = chain, chain.sampler.plan.regions[number]
        self._teams, self._densities = chain.teams[number], chain.sampler.densities
        self._jumps = [team.jumps for team in self._teams] + [chain.update_jumps[number]]
        self._switches = chain.sampler.options.switches
        self._spent, self._n_paid, self._fitted = np.zeros((3, len(self._jumps)))
        self._fitting_budget, self._best_rating, self.drops_modes = np.inf, np.inf, False
        self._has_entered = np.zeros(len(self._jumps), bool)
        self.log = np.zeros((len(self._region.compositions), len(CHOICE_COLUMNS)))

    # Who runs

    def _is_on(self, entrant: int) -> bool:
        if entrant == _UPDATES:
            return bool(self._chain.block_is_on[self._region.blocks].any())
        return self._teams[entrant].is_on

    def _switch(self, entrant: int, is_on: bool) -> None:
        if entrant == _UPDATES:
            for number in self._region.blocks:
                self._chain.block_is_on[number] = is_on and bool(self._chain.updates[number])
            return
        team = self._teams[entrant]
        team.is_on = is_on
        if is_on and not team.moves:
            team.build(self._chain.builder)

    def _moves(self, entrant: int) -> list[Move]:
        if entrant == _UPDATES:
            return [move for number in self._region.blocks for move in self._chain.updates[number]]
        return self._teams[entrant].moves

    def _cost(self, entrant: int) -> float:
        return sum(move.cost() for move in self._moves(entrant))

    def _running(self) -> list[int]:
        return [x for x in (*range(len(self._teams)), _UPDATES) if self._is_on(x)]

    @property
    def baseline(self) -> int | None:
        """The baseline's number, if it is on."""
        on = (n for n, team in enumerate(self._teams) if team.is_on and team.candidate.is_baseline)
        return next(on, None)

    def _can_run(self, way: Composition) -> bool:
        return all(self._region.candidates[x].can_run(self._densities) for x in way.candidates)

    def _first_rival(self) -> Composition | None:
        """Return the way that uses most structure, of those that are more than the baseline."""
        candidates = self._region.candidates
        rivals = (
            way
            for way in self._region.compositions
            if way.has_updates or not all(candidates[x].is_baseline for x in way.candidates)
        )
        return next(filter(self._can_run, rivals), None)

    def _least_cost(self, way: Composition) -> float:
        joint = sum(self._region.candidates[x].cost for x in way.candidates)
        return joint + (self._cost(_UPDATES) if way.has_updates else 0.0)

    # Starting

    def begin(self, learning: bool) -> None:
        """Switch on the baseline, or else the one way that will run."""
        ways, candidates = self._region.compositions, self._region.candidates
        baseline = next((n for n, x in enumerate(candidates) if x.is_baseline), None)
        rival = self._first_rival() if learning else next((x for x in ways if x.has_updates), None)
        first = rival or ways[0]
        is_exact = any(candidates[x].is_exact for x in first.candidates)
        self._switch(_UPDATES, False)
        is_wanted = learning and not is_exact
        if is_wanted and baseline is not None and candidates[baseline].can_run(self._densities):
            first = Composition((baseline,), False)
        for entrant in _entrants(first):
            self._switch(entrant, True)
        self._lead(first, 1)
        if rival and self.baseline is not None:
            # Long enough to show that the rival cannot win, if that is so.
            guess = Measurement(_UNMEASURED_TIME, self._least_cost(rival))
            self._ration(choice.ration_on_trial(guess)._replace(per_sweep=np.inf))
        if first in ways:
            self._note(first, Outcome.CHOSEN, 0)

    def admit(self) -> list[Move]:
        """Once the baseline has arrived, switch on the first rival that could beat it.

        Its pace says nothing of the modes that it misses, so a rival that seeks them enters too.
        """
        if (baseline := self.baseline) is None:
            return []
        alone = Composition((baseline,), False)
        pace = self._measure(alone, self._mixing())
        is_needed = alone not in self._region.compositions
        self._fitting_budget = np.inf if is_needed else choice.fitting_budget(pace)
        self.fade(0.0)
        entered: list[Move] = []
        for way, least in self._waiting():
            seeks_modes = any(self._region.candidates[x].seeks_modes for x in way.candidates)
            if entered and not seeks_modes:
                continue
            if is_needed or seeks_modes or choice.can_win(least.cost, pace):
                self.log[self.log[:, 0] == Outcome.CHOSEN] = 0
                self._note(way, Outcome.CHOSEN, 0)
                entered += self._enter(way, least)
            else:
                self._note(way, Outcome.NOT_TRIED, 0, least)
        return entered

    def admit_another(self) -> list[Move]:
        """Switch on one more rival, if it could be far better than the way that leads."""
        for way, least in self._waiting() if self.baseline is not None else ():
            if choice.could_be_far_better(least, self._best_rating):
                return self._enter(way, least)
        return []

    def _waiting(self) -> Iterator[tuple[Composition, Measurement]]:
        """Yield the rivals that have never run, each with the best that it could do."""
        for way in self._region.compositions:
            if self._newcomers(way) and not self._is_repeat(way) and self._can_run(way):
                yield way, Measurement(1.0, self._least_cost(way))

    def _newcomers(self, way: Composition) -> list[int]:
        return [x for x in _entrants(way) if x != self.baseline and not self._has_entered[x]]

    def _enter(self, way: Composition, least: Measurement) -> list[Move]:
        new = self._newcomers(way)
        self._has_entered[new] = True
        for entrant in new:
            self._switch(entrant, True)
        self._lead(way, 1)
        self._set_ration(way, {way: least._replace(autocorrelation_time=_UNMEASURED_TIME)})
        return [move for entrant in new for move in self._moves(entrant)]

    def _is_repeat(self, way: Composition) -> bool:
        """Say whether a way is only another one with the baseline beside it."""
        rest = tuple(x for x in way.candidates if x != self.baseline)
        return rest != way.candidates and way._replace(candidates=rest) in self._region.compositions

    # Fitting

    def rival_of(self, move: Move) -> int | None:
        """Return the entrant to which a move belongs, if its fits have a budget."""
        joint = [n for n, x in enumerate(self._region.candidates) if not x.seeks_modes]
        rivals = (x for x in (*joint, _UPDATES) if x != self.baseline)
        return next((x for x in rivals if move in self._moves(x)), None)

    def fit(self, entrant: int, action: Callable[[], bool | None], may_stop: bool) -> bool:
        """Do some of a rival's work in Python, unless its budget is spent. Say if it jumped.

        If the budget ends meanwhile and the work `may_stop`, the rival is dropped half fitted.
        """
        meter, left = self._densities.graph.meter, self._fitting_budget - self._fitted[entrant]
        if left <= 0:
            return False
        try:
            with meter.within(left if may_stop else np.inf):
                return bool(action())
        except OverBudget:
            self._give_up(entrant)
            return True
        finally:
            self._fitted[entrant] += meter.spent

    def _give_up(self, entrant: int) -> None:
        assert self.baseline is not None
        self._switch(entrant, False)
        alone = Composition((self.baseline,), False)
        self._lead(alone, 1)
        self._set_ration(alone, {})
        self.log[self.log[:, 0] == Outcome.CHOSEN, 0] = Outcome.DROPPED
        self._note(alone, Outcome.CHOSEN, 0)

    # Measuring

    def fade(self, factor: float) -> None:
        for jumps in self._jumps:
            jumps.weights[...] *= factor

    def _mixing(self) -> Mixing:
        jumps = {x: self._jumps[x] for x in self._running() if self._has_run(self._jumps[x])}
        return Mixing(jumps, self._region.is_conditional)

    @staticmethod
    def _has_run(jumps: Jumps) -> bool:
        return bool(jumps.weights.any())

    def _repeats(self, way: Composition, mixing: Mixing) -> int:
        if self._region.is_conditional:
            return 1
        time = mixing.autocorrelation_time(_entrants(way))
        count = choice.repeats(time, sum(map(self._cost, way.candidates)))
        is_idle = count == 1 or not way.candidates
        return count if is_idle or self._switches.allows("warm_up.repeats") else 1

    def _measure(self, way: Composition, mixing: Mixing) -> Measurement:
        rounds = way.candidates * self._repeats(way, mixing) + (_UPDATES,) * way.has_updates
        # A place that one entrant cannot enter is lost only if no other can.
        rate = min(
            max(move.proposer.divergence_rate() for move in self._moves(x)) for x in _entrants(way)
        )
        return Measurement(mixing.autocorrelation_time(rounds), sum(map(self._cost, rounds)), rate)

    def _n_modes(self, way: Composition) -> int:
        return max(move.proposer.n_modes for x in _entrants(way) for move in self._moves(x))

    def _note(
        self, way: Composition, outcome: Outcome, now: int, found: Measurement | None = None
    ) -> None:
        figures = (*found, found.rating) if found else (np.nan,) * 4
        self.log[self._region.compositions.index(way)] = outcome, now, *figures

    # Choosing

    def review(self, now: int, is_last: bool = False) -> bool:
        """Measure, choose and drop after `now` sweeps, and say whether the sweep has changed."""
        before, running = self._settings(), self._running()
        for entrant in running:
            n_rounds = self._jumps[entrant].n_rounds
            self._spent[entrant] += (n_rounds - self._n_paid[entrant]) * self._cost(entrant)
            self._n_paid[entrant] = n_rounds
        measured = {x for x in running if self._has_run(self._jumps[x])}
        ways = [x for x in self._region.compositions if measured.issuperset(_entrants(x))]
        if not ways or not measured.issuperset(set(running) - {self.baseline}):
            return False
        mixing = self._mixing()
        table = {way: self._measure(way, mixing) for way in ways}
        leader = self._leader({way: table[way] for way in self._eligible(ways, mixing)}, mixing)
        self._best_rating = float(np.nan_to_num(table[leader].rating))
        if pace := table.get(Composition((self.baseline,), False)):  # type: ignore[arg-type]
            self._fitting_budget = choice.fitting_budget(pace)
        for way, found in table.items():
            self._note(way, Outcome.CHOSEN if way == leader else Outcome.DROPPED, now, found)
        for entrant in set(running) - {self.baseline, *_entrants(leader)}:
            if is_last or self._is_over(entrant, leader, table):
                self._switch(entrant, False)
                n_modes = max(x.proposer.n_modes for x in self._moves(entrant))
                self.drops_modes |= n_modes > 1 and n_modes >= self._n_modes(leader)
        self._lead(leader, self._repeats(leader, mixing))
        self._set_ration(leader, table, is_last)
        return self._settings() != before

    def _leader(self, table: dict[Composition, Measurement], mixing: Mixing) -> Composition:
        """A rival that may stick keeps the baseline in every round, if that is level too."""
        first = choice.choose(table)
        if not choice.may_stick(mixing.autocorrelation_time(_entrants(first))):
            return first
        both = {*_entrants(first), self.baseline}
        guarded = {way: found for way, found in table.items() if set(_entrants(way)) == both}
        return choice.choose(guarded | table)

    def _eligible(self, ways: list[Composition], mixing: Mixing) -> list[Composition]:
        """Health comes before speed: a move that hardly moves is out, if any other does.

        And a move between modes does what no rival would, however well that mixes.
        """
        healthy = [
            way
            for way in ways
            if all(choice.is_healthy(mixing.typical_time(x)) for x in _entrants(way))
        ]
        most_modes = max(map(self._n_modes, healthy or ways))
        return [way for way in healthy or ways if self._n_modes(way) == most_modes]

    def _is_over(
        self, entrant: int, leader: Composition, table: dict[Composition, Measurement]
    ) -> bool:
        """Judge an entrant by the way in which it has the least help."""
        own = [way for way in table if entrant in _entrants(way)]
        if not own:
            return False
        alone = min(own, key=lambda way: len(_entrants(way)))
        return choice.is_trial_over(self._spent[entrant], table[alone], table[leader])

    def _lead(self, leader: Composition, n_repeats: int) -> None:
        for number, team in enumerate(self._teams):
            team.is_leading = number in leader.candidates
            team.repeats = n_repeats if team.is_leading else 1

    def _set_ration(
        self, leader: Composition, table: dict[Composition, Measurement], is_last: bool = False
    ) -> None:
        if (baseline := self.baseline) is None:
            return
        without = [
            found
            for way, found in table.items()
            if baseline not in way.candidates and all(map(self._is_on, _entrants(way)))
        ]
        ration = Ration(np.inf, np.inf)
        if without:
            ration = choice.ration_on_trial(min(without, key=lambda found: found.work))
        if baseline in leader.candidates:
            ration = ration._replace(per_sweep=np.inf)
        elif is_last or self._is_over(baseline, leader, table):
            ration = choice.ration_after_trial(table[leader])
        self._ration(ration)

    def _ration(self, ration: Ration) -> None:
        baseline = self.baseline
        assert baseline is not None
        for move in self._moves(baseline):
            move.proposer.limit(ration.per_update)
        self._teams[baseline].chance.value = ration.chance(self._cost(baseline))

    def _settings(self) -> list[object]:
        return [self._running(), *((team.is_leading, team.repeats) for team in self._teams)]
