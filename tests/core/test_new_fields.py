"""Which rows a field is expected to offer, and what a run does when they disappoint."""

from dataclasses import replace

import numpy as np
from lab import normalised
from plain_pulsers import SWITCHES, wired_as
from pulse_lab import InField, PulseLab
from run_lab import bright, opening_steps, told

import magloc_core as ml
from magloc_core.campaign.strategy import Strategy
from magloc_core.files import for_a_lab
from magloc_core.model.basics import no_progress
from magloc_core.model.programs import programs_dict
from magloc_core.planning.next_step.choice import Chooser
from magloc_core.planning.next_step.offers import Offer
from magloc_core.planning.next_step.quiet_lengths import quiet_lengths_ns
from magloc_core.pulses.programmer import Programmer


def test_square_pulses_leave_long_trains_only_to_an_nv_that_the_field_runs_along():
    experiment = wired_as(told("14N"), SWITCHES)
    along_first = quiet_lengths_ns(experiment, normalised((0.1, 0.7, 0.7)))  # and across the second
    along_second = quiet_lengths_ns(experiment, normalised((-0.1, -0.7, 0.7)))
    assert along_first[0] > 100e3 and along_second[1] > 100e3
    assert along_first[1:].max() < 20e3 and along_second[[0, 2, 3, 4, 5]].max() < 20e3
    assert not quiet_lengths_ns(experiment, np.array([0, 0, 1.0])).any()  # one line for both


def test_crosstalk_on_an_idle_nv_does_not_bar_a_row_that_keeps_its_coherence():
    field = ml.Field((0.57, 0.11, 0.81), 7.8)
    programmer = Programmer.of(wired_as(told("14N"), SWITCHES).with_fields([field]), 0)
    catalogue = programmer.catalogue
    (row,) = np.flatnonzero((catalogue.settings.coherence == 0) & (catalogue.settings.pulses == 48))
    assert catalogue.is_quiet[row]
    (program,) = programs_dict((programmer.program(catalogue.recipes[row]),))["programs"]
    bench = InField(PulseLab("14N", t2_us=(np.inf, np.inf)), program["field_mT"])
    plus, minus, *_ = bench.bright(program).sum(axis=1)
    assert plus - minus > 0.9


def test_a_run_goes_back_to_its_fields_if_the_only_one_worth_a_visit_disappoints(monkeypatch):
    campaign = ml.Campaign(for_a_lab(bright()), opening_steps())
    strategy = Strategy(campaign.experiment, campaign._evidence, campaign._fits, no_progress)
    situation = strategy._situation()
    fresh, used = [index for index, each in situation.open_fields.items() if each.played][:2]
    fields = {
        used: replace(situation.open_fields[used], wait_s=0.9 * situation.left_s),
        fresh: replace(situation.open_fields[fresh], played=(), wait_s=0.0),
    }
    belief = campaign._fits.belief(no_progress)
    situation = replace(
        situation, open_fields=fields, new_field_s=np.inf, target_nm=0.7 * belief.error_nm
    )
    assert Chooser(situation, belief, no_progress).step(belief.error_nm).batch.field == fresh

    monkeypatch.setattr(Offer, "checked", lambda offer, *_: offer.only_known())
    assert Chooser(situation, belief, no_progress).step(belief.error_nm).batch.field == used
