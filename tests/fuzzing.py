"""Mutations of our own files. Each must end in a result or an InputError."""

import contextlib
import random
import re
import warnings

from support import CASE, DATA, case

import magloc_core as ml

_WORDS = b'0 -1 1e308 1e-320 nan inf null true [] {} "" [[1]] , ; " # ( tau pulses error'.split()
_WORDS += [b"", b"9" * 400, b"\t", b"\n", b"\xff"]
_FORMULA = '2 * (signal - dark_reference) / (c3 - "dark reference") ^ 1 - 1'


def mutated(content, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        reach = len(content) if rng.random() < 0.5 else min(len(content), 400)
        start = rng.randrange(reach + 1)
        end = start + rng.choice([0, 1, 3, 20, 300])
        match rng.randrange(6):
            case 0:
                content = content[:start] + content[end:]
            case 1:
                content = content[:end] + content[start:]
            case 2:
                content = content[:start] + rng.randbytes(1) + content[start + 1 :]
            case 3 if rng.random() < 0.3:
                content = content[:start]
            case _ if word := re.compile(rb"[\w.+-]+").search(content, start):
                content = content[: word.start()] + rng.choice(_WORDS) + content[word.end() :]
    return content


def use(path, rng):
    if path.suffix == ".toml":
        ml.load_experiment(path)
    elif path.suffix == ".pdb":
        ml.with_structure(
            case(), path, rng.choice(["1H", "13C"]), assembly=rng.choice(["1", "none"])
        )
    elif path.stem == "programs":
        ml.load_programs(path)
        ml.read_measurements(path)
    else:
        options = ml.ReadOptions(ask=rng.random() < 0.2, tau_unit=rng.choice([None, "ns"]))
        part, *_ = ml.read_measurements(path, options=options).parts
        if hasattr(part, "tau_ns") and len(part) < 100 and rng.random() < 0.04:
            ml.fit_depth(part, 32)


def fuzz(folder, cases, seed, is_chosen=lambda path: True):
    """How many were read. Any other exception goes on, with its file left in the folder."""
    rng, read = random.Random(seed), 0
    seeds = sorted([*(DATA / "inputs").iterdir(), *CASE.iterdir(), *DATA.glob("*.dat")])
    seeds = [path for path in seeds if is_chosen(path)]
    for _ in range(cases):
        source = rng.choice([*seeds, None, None, CASE / "programs.json"])
        with contextlib.suppress(ml.InputError), warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            if source is None:
                formula = mutated(_FORMULA.encode(), rng).decode("latin-1")
                path = DATA / "inputs/bright-and-dark-references.csv"
                ml.read_sweep(path, ml.ReadOptions(formula=formula))
            else:
                (path := folder / source.name).write_bytes(mutated(source.read_bytes(), rng))
                use(path, rng)
            read += 1
    return read
