"""Mistakes that a fit could swallow."""

import dataclasses

import numpy as np
import pytest
from lab import Lab, point, real_pair
from support import codes, edited

import magloc_core as ml
from magloc_core.files import editing, hints_in
from magloc_core.model.measurements import Measurements
from magloc_core.solve import locate_hastily


@pytest.fixture(scope="module")
def table():
    return Lab([point((1, 2, 6))]).measure(np.random.default_rng(4))


def with_tau(table, tau_ns):
    return dataclasses.replace(table, settings=dataclasses.replace(table.settings, tau_ns=tau_ns))


def test_a_copy_of_a_file_counts_once(table):
    copy = dataclasses.replace(table, origin="copy.csv")
    once, twice = (
        ml.locate(real_pair(), Measurements(parts), False) for parts in ((table,), (table, copy))
    )
    assert twice.candidates == once.candidates
    assert codes(twice) - codes(once) == {"duplicate"}


def test_a_rounded_or_halved_tau_is_named(table):
    tau_ns = table.settings.tau_ns
    assert "off_resonance" not in codes(ml.locate(real_pair(), table, False))
    assert "off_resonance" in codes(
        ml.locate(real_pair(), with_tau(table, tau_ns.round(-1)), False)
    )
    assert (
        "τ/2"
        in ml.locate(real_pair(), half := with_tau(table, tau_ns / 2), False).warnings[0].message
    )
    assert (
        ml.locate(real_pair(), editing.with_conversion(half, "double_tau"), False).status
        == "unique"
    )


def test_populations_are_named(table):
    populations = dataclasses.replace(table, value=(1 + table.value) / 2, error=table.error / 2)
    assert "populations" in codes(ml.locate(real_pair(), populations, False))
    converted = editing.with_conversion(populations, "populations")
    np.testing.assert_allclose((converted.value, converted.error), (table.value, table.error))


def test_a_range_that_binds_is_named(table):
    for bounds, binds in (([1030, 3000], True), ([500, 3000], False)):
        assert (
            "at_range_end" in codes(ml.locate(real_pair({"source.spins": bounds}), table))
        ) == binds


@pytest.mark.parametrize("target_nm", [0.01, 0.1, 1])
def test_a_plan_is_never_slower_than_an_even_split(target_nm):
    budget = ml.time_budget(edited(real_pair(), plan__target_nm=target_nm), (3, 1, 7))
    assert 0 < budget.hours < budget.even_split_hours


def test_the_advice_starts_from_the_verdicts_error(table):
    experiment = real_pair({"source.radius_nm": [0, 3]})
    error_nm = np.linalg.norm(ml.locate(experiment, table).candidates[0].error_nm)
    assert ml.advise(experiment, table).error_now_nm == pytest.approx(error_nm)


def test_a_drag_from_the_last_answer_finds_what_a_full_search_does(table):
    last = ml.locate(real_pair(), table, False)
    for place in ((1.1, 2, 6), (-4, -3, 5)):  # a step, and a jump
        data = Measurements((Lab([point(place)]).measure(np.random.default_rng(5)),))
        hasty = locate_hastily(real_pair(), data, lambda _: None, last)
        full = ml.locate(real_pair(), data, False)
        np.testing.assert_allclose(
            hasty.candidates[0].position_nm, full.candidates[0].position_nm, atol=0.01
        )


def test_names_give_hints():
    assert hints_in("B1_ghz_N42_phi90.npz") == {
        "field": 1,
        "coherence": "ghz",
        "pulses": 42,
        "shift_deg": 90,
    }
    assert hints_in("run12 2.87GHz scan3 B10.5mT.csv") == {}
