"""The player beside QuaCCAToo, which integrates the same 48 pulses in the laboratory frame."""

import numpy as np
import quaccatoo
from measuring import timed
from support import forget_what_was_played, one_nv, xy8_program

from magloc_core.model.programs import programs_of
from magloc_core.pulses.pair import pair_in
from magloc_core.pulses.player import phase_cycles_of, play

PULSES, TAUS_NS, LENGTH_NS = 48, range(1144, 1205, 6), 40


def by_quaccatoo(isotope, frequency_MHz, tau_ns):
    nv = quaccatoo.NV(B0=10, N=isotope, theta=39)
    # The same problem: start in level 0's eigenstates, read those, and turn by exactly π.
    n, states = len(nv.eigenstates) // 3, nv.eigenstates
    nv.observable = sum(state.proj() for state in states[:n])
    nv.rho0 = nv.observable / n
    elements = [nv.MW_h1.matrix_element(a, b) for a in states[:n] for b in states[n : 2 * n]]
    sequence = quaccatoo.XY8(
        [1e-3 * tau_ns],
        system=nv,
        M=PULSES // 8,
        pi_pulse_duration=1e-3 * LENGTH_NS,
        h1=500 / LENGTH_NS * nv.MW_h1 * np.sqrt(n) / np.linalg.norm(elements),
        pulse_params={"f_pulse": frequency_MHz},
        options={"nsteps": 10**7},
    )
    return (nv.observable * sequence.XY8_sequence(1e-3 * tau_ns)).tr().real


def by_the_player(experiment, programs):
    """From the Hamiltonian on, with nothing kept from the time before."""
    forget_what_was_played()
    pair = pair_in(experiment, 0)
    return [play(pair, phase_cycles_of(program)[0])[0, 0, 0] for program in programs]


def figures():
    for isotope in (15, 14):
        experiment = one_nv(f"{isotope}N")
        contents = [xy8_program(experiment, PULSES, tau_ns, LENGTH_NS) for tau_ns in TAUS_NS]
        programs, theirs, sweeps, alone = programs_of({"programs": contents}), [], [], []
        for tau_ns in TAUS_NS:  # in turns, since the machine's speed drifts
            theirs.append(timed(by_quaccatoo, isotope, contents[0]["frequency_MHz"][0], tau_ns))
            sweeps += [timed(by_the_player, experiment, programs)[0] for _ in range(10)]
            alone += [timed(by_the_player, experiment, programs[:1])[0] for _ in range(10)]
        their_s, their_levels = np.transpose(theirs)
        gap = np.abs(their_levels - by_the_player(experiment, programs)).max()
        yield (
            f"{isotope}N, {len(TAUS_NS)} values of τ: {their_s.sum() / np.mean(sweeps):,.0f}×; one "
            f"alone: {their_s.mean() / np.mean(alone):,.0f}× (beside {their_s.mean():.1f} s). "
            f"Level 0 differs by at most {gap:.4f}"
        )
