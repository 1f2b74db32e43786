"""Knill's circuit with heralded ancillas, which is conditioned on one axis at a time."""

import math

import numpy as np
import pytest
from helpers import close, run, state
from real_states import cut_qunaught
from strawberryfields import ops

from sf_bosonic import gkp
from sf_bosonic import ops as extra
from sf_bosonic.core.model.routing import barred, recorded

ROUTE = "after values", "Bell measurement by axes"
X = np.linspace(-6, 6, 7)


@pytest.mark.slow
def test_a_lossy_round_matches_the_method_of_polynomials(without_dense):
    source = ops.Ket(cut_qunaught(12) * np.exp(0.03j * np.arange(13)))

    def correct(q):
        gkp.prepare(q[0], "-", source=source)
        gkp.knill_correct(q[0], noise=gkp.Noise(0.98, 0.97), source=source)
        ops.Pgate(0.4) | q[0]

    with recorded() as ran:
        ours = run(1, correct, seed=3)
        assert ours.state.error_estimate < 1e-8
    with barred(ROUTE[1]):
        theirs = run(1, correct, seed=3)
        assert theirs.state.error_estimate < 1e-8
    assert ROUTE in ran
    close(ours.samples, theirs.samples, 1e-7)
    close(ours.state.wigner(0, X, X), theirs.state.wigner(0, X, X), 1e-7)
    close(ours.state.log_probability, theirs.state.log_probability, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0, math.pi / 2, 0.6])
def test_the_corrected_mode_may_be_measured_too(angle, without_dense):
    """Only one of its quadratures is then left to see the sources."""

    def correct(q):
        gkp.prepare(q[0], "+", 0.1)
        gkp.knill_correct(q[0], noise=gkp.Noise(0.99), source=ops.Ket(cut_qunaught(12)))

    measured = run(1, correct, (ops.MeasureHomodyne(angle), 0), seed=1, max_memory=10**9)
    before = state(1, correct, seed=1)
    density = before.marginal(0, measured.samples[0, :1], angle)
    close(measured.state.log_probability, before.log_probability + np.log(density), 1e-7)


@pytest.mark.slow
def test_rounds_with_ancillas_from_the_fock_basis_match_those_with_terms():
    """The same qunaught, with all the 60 photons that matter, and as a sum of Gaussians."""
    damped = extra.Qunaught(0.45)
    as_ket = ops.Ket(state(1, (damped, 0)).ket(cutoff=61))

    def rounds(source):
        def build(q):
            gkp.prepare(q[0], "magic", 0.1)
            for outcomes in ((0.3, -1.1), (2.0, 0.2)):
                ops.BSgate(math.pi / 2, 0) | (q[0], q[1])
                for mode in (q[2], q[0]):
                    source | mode
                for pair in ((q[2], q[0]), (q[1], q[2])):
                    ops.BSgate(math.pi / 4, 0) | pair
                    for mode in pair:
                        ops.LossChannel(0.98) | mode
                ops.MeasureHomodyne(0, outcomes[0]) | q[1]
                ops.MeasureHomodyne(math.pi / 2, outcomes[1]) | q[2]

        return state(3, build)

    with recorded() as ran:
        ours = rounds(as_ket)
        found = ours.wigner(0, X, X)
    theirs = rounds(damped)
    assert ran.count(ROUTE) >= 2 and ours.error_estimate < 1e-6
    close(found, theirs.wigner(0, X, X))
    close(ours.log_probability, theirs.log_probability)
