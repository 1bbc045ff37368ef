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
from magloc_core.simulation.protocol import protocol_settings, pulse_ladder

_AS_ESTIMATED = 0.5  # of a rung's worth


@dataclass(frozen=True, eq=False)
class Rungs:
    """`settings` has a row for each kept row of the protocol and each count, in that order."""

    counts: Array
    settings: Settings
    is_usable: Array
    left_out: Settings  # rows of the protocol that the fields do not allow
    not_quiet: Settings  # and those that are quiet at no count
    #: How each rung is played; empty where MagLoc plans no programs.
    recipes: tuple[tuple[Programmer, Recipe | None], ...] = ()
    verified: frozenset[int] = frozenset()  # rungs that were played whole, not estimated

    @classmethod
    def of(cls, experiment: Experiment) -> "Rungs":
        if experiment.plays_programs:
            programmers = programmers_of(experiment)
            catalogues = [programmer.catalogue for programmer in programmers]
            counts, settings = (
                catalogues[0].counts,
                Settings.joined(catalogue.settings for catalogue in catalogues),
            )
            recipes = [
                (r, each)
                for r, m in zip(programmers, catalogues, strict=True)
                for each in m.recipes
            ]
        else:
            rows, counts = (
                protocol_settings(with_measured_fields(experiment)),
                pulse_ladder(experiment),
            )
            settings, recipes = rows[np.repeat(np.arange(len(rows)), len(counts))], []
            settings = dataclasses.replace(settings, pulses=np.tile(counts, len(rows)))
        firsts, quiet = settings[:: len(counts)], is_quiet(settings).reshape(-1, len(counts))
        is_short = is_short_enough(experiment, settings).reshape(quiet.shape)
        if quiet.any() and not (quiet & is_short).any():
            longest = f"{experiment.plan.max_branch_us:g} µs"
            raise InputError(f"[plan]: max_branch_us: no setting is as short as {longest}")
        quiet &= is_short
        if experiment.plays_programs:  # which saves playing each of them in vain
            is_doubtful = np.array(
                [programmer.has_doubtful_coupling for programmer in programmers]
            )[firsts.field - 1]
            quiet[is_doubtful & (firsts.coherence >= GHZ)] = False
        allowed = field_conditions(with_measured_fields(experiment)).allow(firsts.field - 1, firsts)
        if not allowed.any():
            raise InputError("no field leaves both NVs usable. Choose others on the field map")
        if not (is_kept := allowed & quiet.any(axis=1)).any():
            raise NoQuietSetting
        kept = np.flatnonzero(np.repeat(is_kept, len(counts)))
        return cls(
            counts=counts,
            settings=settings[kept],
            is_usable=quiet.ravel()[kept],
            left_out=firsts[~allowed],
            not_quiet=firsts[allowed & ~is_kept],
            recipes=tuple(recipes[k] for k in kept.tolist()) if recipes else (),
        )

    def program(self, rung: int, shots: int = 0) -> Program:
        programmer, recipe = self.recipes[rung]
        assert recipe is not None
        return programmer.program(recipe, shots)

    @property
    def _is_verified(self) -> Array:
        return np.isin(np.arange(len(self.settings)), list(self.verified))

    def unverified(self, chosen: Array) -> list[int]:
        return sorted(set(chosen.tolist()) - self.verified) if self.recipes else []

    def verifying(self, rungs: list[int], progress: Progress) -> "Rungs":
        """With these rungs' estimates replaced by playing their programs."""
        assert self.settings.played is not None
        played = self.settings.played.copy()
        for done, rung in enumerate(rungs):
            progress(done / len(rungs))
            played[[rung]] = self.recipes[rung][0].played(self.program(rung)).played
        settings = dataclasses.replace(self.settings, played=played)
        is_usable = (self.is_usable & is_quiet(settings)).reshape(-1, len(self.counts))
        is_sure = self._is_verified | np.isin(np.arange(len(settings)), rungs)
        is_sure = is_sure.reshape(is_usable.shape)
        # A row whose rung is about as good as was thought need not be searched further.
        is_good = worths(settings) > _AS_ESTIMATED * worths(self.settings)
        is_settled = is_good.reshape(is_usable.shape) & is_sure & is_usable
        is_usable &= is_sure | ~is_settled.any(axis=1, keepdims=True)
        return dataclasses.replace(
            self,
            settings=settings,
            is_usable=is_usable.ravel(),
            verified=self.verified | set(rungs),
        )

    def only_verified(self) -> "Rungs":
        """In each row that has a verified and quiet rung, no other may be chosen."""
        sure = (self.is_usable & self._is_verified).reshape(-1, len(self.counts))
        is_open = np.repeat(~sure.any(axis=1), len(self.counts))
        return dataclasses.replace(self, is_usable=self.is_usable & (self._is_verified | is_open))

    def without_hopeless(self) -> "Rungs":
        """Without the rows in which playing has left no quiet rung."""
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
