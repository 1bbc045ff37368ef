"""The settings that a plan may choose from: each row of the protocol, at each pulse count."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, InputError, Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import GHZ, Settings
from magloc_core.model.programs import Program
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.physics.readout import is_short_enough
from magloc_core.pulses.catalogue import NoQuietSetting, is_quiet, worths
from magloc_core.pulses.compiler import Recipe
from magloc_core.pulses.programmer import Programmer, programmers_of
from magloc_core.simulation.protocol import protocol_settings, pulse_counts_on_offer

#: A choice is accepted if playing it leaves this share of its estimated worth. A higher share would
#: play more rivals, which is slow, for a slightly better plan.
_AS_ESTIMATED = 0.5


@dataclass(frozen=True, eq=False)
class PulseCountChoices:
    """A choice is one row of the protocol at one pulse count.

    `settings` and `is_usable` have an entry for each choice, so they reshape to (rows, counts). On
    a real pair a choice starts with estimates from trains on one NV at a time. It is verified once
    its whole program has been played.
    """

    counts: Array
    settings: Settings
    is_usable: Array
    left_out: Settings  # rows of the protocol that the fields do not allow
    not_quiet: Settings  # and those that are quiet at no count
    #: How each choice is played; empty where MagLoc plans no programs.
    recipes: tuple[tuple[Programmer, Recipe | None], ...] = ()
    verified: frozenset[int] = frozenset()  # choices that were played whole, not estimated

    @classmethod
    def of(cls, experiment: Experiment) -> "PulseCountChoices":
        """The protocol's rows that the fields allow, and that are usable at some pulse count.

        On a real pair the choices are those of each field's catalogue. With ideal pulses they are
        each row at each count on offer. A choice is usable if it is quiet and short enough. One
        with gates also needs a coupling that is not in doubt.

        It raises an InputError if the fields allow no row, or if every quiet choice is too long. It
        raises NoQuietSetting if no allowed row has a usable choice.
        """
        programmers = programmers_of(experiment) if experiment.plays_programs else []
        if experiment.plays_programs:
            counts = programmers[0].catalogue.counts
            settings = Settings.joined(each.catalogue.settings for each in programmers)
        else:
            rows = protocol_settings(with_measured_fields(experiment))
            counts = pulse_counts_on_offer(experiment)
            settings = rows[np.repeat(np.arange(len(rows)), len(counts))]
            settings = dataclasses.replace(settings, pulses=np.tile(counts, len(rows)))
        recipes = [(each, recipe) for each in programmers for recipe in each.catalogue.recipes]
        rows = settings[:: len(counts)]
        is_usable = _is_quiet_and_short(experiment, settings).reshape(-1, len(counts))
        if experiment.plays_programs:  # gates need the coupling, so playing them would be in vain
            is_doubtful = np.array([each.has_doubtful_coupling for each in programmers])
            is_usable[is_doubtful[rows.field - 1] & (rows.coherence >= GHZ)] = False
        allowed = field_conditions(with_measured_fields(experiment)).allow(rows.field - 1, rows)
        if not allowed.any():
            raise InputError("no field leaves both NVs usable. Choose others on the field map")
        if not (is_kept := allowed & is_usable.any(axis=1)).any():
            raise NoQuietSetting
        kept = np.flatnonzero(np.repeat(is_kept, len(counts)))
        return cls(
            counts=counts,
            settings=settings[kept],
            is_usable=is_usable.ravel()[kept],
            left_out=rows[~allowed],
            not_quiet=rows[allowed & ~is_kept],
            recipes=tuple(recipes[k] for k in kept.tolist()) if recipes else (),
        )

    def program(self, choice: int, shots: int = 0) -> Program:
        programmer, recipe = self.recipes[choice]
        assert recipe is not None
        return programmer.program(recipe, shots)

    @property
    def _is_verified(self) -> Array:
        return np.isin(np.arange(len(self.settings)), list(self.verified))

    def unverified(self, chosen: Array) -> list[int]:
        return sorted(set(chosen.tolist()) - self.verified) if self.recipes else []

    def verifying(self, choices: list[int], progress: Progress) -> "PulseCountChoices":
        """A copy in which the choices with these indices are verified, by playing their programs.

        What the player finds replaces their estimates, and one that proves not to be quiet becomes
        unusable.

        A row of the protocol is settled if it has a verified and usable choice whose `worths` is
        more than _AS_ESTIMATED of what it was before this call. A choice that was verified earlier
        has not changed, and so passes that test. In a settled row only the verified choices stay
        usable, which ends the search there.
        """
        assert self.settings.played is not None
        played = self.settings.played.copy()
        for done, choice in enumerate(choices):
            progress(done / len(choices))
            programmer, _ = self.recipes[choice]
            played[[choice]] = programmer.played(self.program(choice)).played
        settings = dataclasses.replace(self.settings, played=played)
        is_usable = (self.is_usable & is_quiet(settings)).reshape(-1, len(self.counts))
        is_sure = self._is_verified | np.isin(np.arange(len(settings)), choices)
        is_sure = is_sure.reshape(is_usable.shape)
        is_good = worths(settings) > _AS_ESTIMATED * worths(self.settings)
        is_settled = is_good.reshape(is_usable.shape) & is_sure & is_usable
        is_usable &= is_sure | ~is_settled.any(axis=1, keepdims=True)
        return dataclasses.replace(
            self,
            settings=settings,
            is_usable=is_usable.ravel(),
            verified=self.verified | set(choices),
        )

    def only_verified(self) -> "PulseCountChoices":
        """In each row that has a verified and quiet choice, no other may be chosen."""
        sure = (self.is_usable & self._is_verified).reshape(-1, len(self.counts))
        is_open = np.repeat(~sure.any(axis=1), len(self.counts))
        return dataclasses.replace(self, is_usable=self.is_usable & (self._is_verified | is_open))

    def without_hopeless(self) -> "PulseCountChoices":
        """Without the rows in which playing has left no usable choice.

        Those rows join `not_quiet`, and the verified choices are renumbered to their new places. It
        raises NoQuietSetting if no row is left.
        """
        is_kept = self.is_usable.reshape(-1, len(self.counts)).any(axis=1)
        if is_kept.all():
            return self
        if not is_kept.any():
            raise NoQuietSetting
        kept = np.flatnonzero(np.repeat(is_kept, len(self.counts))).tolist()
        return dataclasses.replace(
            self,
            settings=self.settings[kept],
            is_usable=self.is_usable[kept],
            not_quiet=Settings.joined(
                [self.not_quiet, self.settings[:: len(self.counts)][np.flatnonzero(~is_kept)]]
            ),
            recipes=tuple(self.recipes[k] for k in kept),
            verified=frozenset(new for new, old in enumerate(kept) if old in self.verified),
        )


def _is_quiet_and_short(experiment: Experiment, settings: Settings) -> Array:
    quiet = is_quiet(settings)
    is_usable = quiet & is_short_enough(experiment, settings)
    if quiet.any() and not is_usable.any():
        longest = f"{experiment.plan.max_branch_us:g} µs"
        raise InputError(f"[plan]: max_branch_us: no setting is as short as {longest}")
    return is_usable
