"""Whole density matrices of two and three modes, against closed forms and dense kets."""

import math

import numpy as np
import pytest
import strawberryfields as sf
from helpers import close, state
from nonlinear_recipes import Nonlinear
from scipy.special import comb

from sf_bosonic.core.basics.limits import Limits
from sf_bosonic.core.basics.powers import powers
from sf_bosonic.core.terms import taylor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ops = sf.ops
SPLIT_PAIRS = (ops.S2gate(1), (0, 1)), (ops.BSgate(), (1, 2))


def split_pairs(cutoff, most=None):
    first, second, third = np.indices((most or cutoff, cutoff, cutoff))
    sizes = np.sqrt(comb(first, second) / 2.0**first) * math.tanh(1) ** first / math.cosh(1)
    return sizes * (first == second + third)


def test_three_modes_of_a_pure_gaussian():
    found, ket = state(3, *SPLIT_PAIRS), split_pairs(15)
    rho = found.dm(cutoff=15)
    close(rho[0, 0, 0, 0, 0, 0], 1 / math.cosh(1) ** 2, 1e-15)
    for first in range(15):
        close(rho[first], np.einsum("bc,def->dbecf", ket[first], ket), 1e-14)
    close(found.ket(cutoff=15), ket, 1e-14)
    close(found.all_fock_probs(cutoff=15), ket**2, 1e-14)


@pytest.mark.slow
def test_three_modes_of_a_lossy_gaussian():
    found, ket = state(3, *SPLIT_PAIRS, (ops.LossChannel(0.8), 0)), split_pairs(10, 30)
    kept = np.arange(10)[:, None, None]
    kets = np.array(
        [ket[n : n + 10] * np.sqrt(comb(kept + n, n) * 0.8**kept * 0.2**n) for n in range(20)]
    )
    rho = np.tensordot(kets, kets, (0, 0)).transpose(0, 3, 1, 4, 2, 5)
    close(found.dm(cutoff=10), rho, 1e-14)
    close(found.all_fock_probs(cutoff=10), (kets**2).sum(axis=0), 1e-14)


@pytest.mark.parametrize("cutoff", [6, 22])
@pytest.mark.parametrize("eta", [1.0, 0.8, 1 - 1e-9])
def test_squeezed_cats(eta, cutoff):
    steps = [("Catstate", (1.0, 0.2, 0), 0), ("Catstate", (0.7, 1.0, 1), 1), ("Sgate", (0.2, 1), 0)]
    steps += [("BSgate", (0.7, 0.3), (0, 1)), ("LossChannel", (eta,), 0)]
    dense = Nonlinear(2)
    for step in steps:
        dense.apply(*step)
    kets = np.pad(dense.kets, [(0, 0), (0, cutoff), (0, cutoff)])[:, :cutoff, :cutoff]
    found = state(2, *((getattr(ops, name)(*given), where) for name, given, where in steps))
    close(found.dm(cutoff=cutoff), np.einsum("kac,kbd->abcd", kets, kets.conj()), 1e-11)
    close(found.all_fock_probs(cutoff=cutoff), (abs(kets) ** 2).sum(axis=0), 1e-11)


@pytest.mark.parametrize("kets", [[4, 3, 5], [1, 1, 1], [2, 1, 3], [6, 6, 6]])
def test_the_compiled_loop_and_numpy_agree(kets, monkeypatch):
    rng, limits = np.random.default_rng(1), Limits()
    logs, linear, half = (rng.normal(size=(*s, 2)) @ [1, 1j] for s in [(5,), (5, 6), (2, 6, 6)])
    terms = logs, linear / 2, (half + half.swapaxes(1, 2)) / 20, np.arange(5) % 2
    sides = powers([4, 3, 5], 7, limits), powers(kets, 7, limits)
    expected = taylor.coefficients(*terms, *sides, limits)
    monkeypatch.setattr(taylor, "_SMALL_WORK", 0)
    close(taylor.coefficients(*terms, *sides, limits), expected, 1e-13)
