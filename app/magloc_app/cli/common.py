"""What all commands share: their inputs from the flags, and their two ways to print."""

import dataclasses
import json
import sys
from argparse import Namespace
from typing import Any

import magloc_core as ml
from magloc_core.model import (
    naming,
    replaced,
)


def show(result: Any, options: Namespace) -> None:
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if options.json else result)


def read_options_of(options: Namespace) -> ml.ReadOptions:
    return ml.ReadOptions(
        **{
            f.name: getattr(options, f.name)
            for f in dataclasses.fields(ml.ReadOptions)
            if f.name != "ask"
        }
    )


def experiment_of(options: Namespace) -> ml.Experiment:
    """The experiment file, with what the flags override."""
    experiment = ml.load_experiment(options.experiment)
    for section, name in (
        ("simulation", "seed"),
        ("plan", "target_nm"),
        ("plan", "max_tilt_deg"),
        ("plan", "hours"),
        ("plan", "insist"),
    ):
        if (value := getattr(options, name, None)) is not None:
            experiment = replaced(experiment, (section, name), value)
    if path := getattr(options, "sensor", None):
        sensor = ml.load_sensor(path)
        with naming(path):
            experiment = ml.with_sensor(experiment, sensor)
    return experiment


def tell(text: str) -> None:
    """Progress, which stays apart from the result."""
    print(text, file=sys.stderr, flush=True)
