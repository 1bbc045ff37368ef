"""Damaged and oversized input ends in a clear error. The benchmark measures time and memory."""

import json

import numpy as np
import pytest
from fuzzing import fuzz
from support import case, factor_table, with_fields

import magloc_core as ml


@pytest.mark.slow
def test_mutated_files_end_in_a_result_or_a_clear_error(tmp_path):
    read = fuzz(tmp_path, 600, 1, lambda path: path.suffix not in (".h5", ".mat"))
    assert 100 < read < 550


def test_sizes_are_checked_before_the_memory_is_taken(tmp_path):
    with pytest.raises(ml.InputError, match="line 2: a key has more than the limit"):
        ml.parse_experiment("format = 2\n" + ".".join("a" * 30_000) + " = 1\n")
    with pytest.raises(ml.InputError, match="12,000,000 values"):
        ml.parse_measurements("1," * 12_100_000)
    (path := tmp_path / "many.pdb").write_text("\nATOM" * 1_000_001)
    with pytest.raises(ml.InputError, match="limit is 1,000,000"):
        ml.with_structure(case(), path)
    columns = {"tau_ns": list(range(1, 20_002)), "signal": [0.95] * 20_000 + ["x" * 20_000]}
    (path := tmp_path / "long.json").write_text(json.dumps(columns))
    with pytest.raises(ml.InputError, match="entry 20001") as caught:
        ml.read_sweep(path)
    assert len(str(caught.value)) < 500


def test_a_fit_has_a_limit_of_uncertain_values():
    experiment = with_fields(case(), *[(k / 200, 0.3, 1) for k in range(121)])
    table = factor_table(experiment, (2, 3, 6), 0.01, np.random.default_rng(0))
    doubts = "".join(f'"field.{k}.direction" = 1\n' for k in range(1, 122))
    text = ml.files.experiment_text(experiment, brief=True) + "[uncertain]\n" + doubts
    with pytest.raises(ml.InputError, match="121 values, but the limit of one fit is 120"):
        ml.locate(ml.parse_experiment(text), table)
    at_the_limit = ml.parse_experiment(text.removesuffix('"field.121.direction" = 1\n'))
    assert "source.spins" in ml.locate(at_the_limit, table, False).sensitivity


def test_an_error_next_to_nothing_is_refused():
    rows = [f"{500 + k},0.9,{1e-320 if k == 7 else 0.01}" for k in range(20)]
    with pytest.raises(ml.InputError, match=r"line 9.*too small an error"):
        ml.parse_measurements("\n".join(["tau_ns,coherence,error", *rows]))
