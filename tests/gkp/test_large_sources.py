"""Binned read-outs and characteristic functions of sources with many terms or many photons."""

import math

import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from helpers import close, state
from scipy.linalg import eigh_tridiagonal

from sf_bosonic import gkp
from sf_bosonic.core.model.routing import recorded
from sf_bosonic.ops import Dephasing, SubtractPhoton

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ops = sf.ops
N = np.arange(220)
DEPHASED = (ops.GKP([1.1, 0.7], 0.1), 1), (Dephasing(0.003), 1)
GATES = (ops.CXgate(1), (0, 1)), (ops.Pgate(1), 1), (ops.CZgate(1), (1, 2)), (ops.CXgate(1), (2, 0))


def grid_state(theta, phi, epsilon, variance=0.0, kappa=0.0):
    amplitudes = [math.cos(theta / 2), np.exp(-1j * phi) * math.sin(theta / 2)]
    ket = ref.gkp_ket(amplitudes, epsilon, len(N)) * np.exp(1j * kappa * N**2)
    return ref.projector(ket) * np.exp(-variance * (N - N[:, None]) ** 2 / 2)


def characteristic(rho, ks):
    """From the eigenvectors of x in a Fock basis that is larger than the state's."""
    places, vectors = eigh_tridiagonal(np.zeros(900), np.sqrt(np.arange(1, 900)))
    bands = [np.diagonal(rho, -d) @ (vectors[d : len(N)] * vectors[: len(N) - d]) for d in N]
    sums = np.exp(1j * np.outer(np.hypot(*ks.T), places)) @ np.transpose(bands)
    mirrored = np.exp(1j * np.outer(np.hypot(*ks.T), places)) @ np.transpose(bands).conj()
    turns = np.exp(-1j * np.outer(np.arctan2(ks[:, 1], ks[:, 0]), N))
    return (sums * turns).sum(axis=1) + (mirrored * turns.conj())[:, 1:].sum(axis=1)


@pytest.mark.parametrize("kind", ["terms", "kets", "series"])
def test_the_characteristic_function_at_many_frequencies(kind, without_dense):
    steps, rho = DEPHASED, grid_state(1.1, 0.7, 0.1, 0.003)
    if kind == "kets":
        steps = DEPHASED[0], (ops.Kgate(0.001), 1), DEPHASED[1]
        rho = grid_state(1.1, 0.7, 0.1, 0.003, 0.001)
    if kind == "series":
        steps, lower = (DEPHASED[0], (SubtractPhoton(), 1)), ref.lowering(len(N))
        rho = lower @ grid_state(1.1, 0.7, 0.1) @ lower.T
    ks, found = 2 * np.random.default_rng(0).normal(size=(20_000, 2)), state(2, *steps)
    with recorded() as ran:
        values = found.characteristic(1, ks)
    assert ran[-1][1].startswith("sampled")
    close(values[:200], characteristic(rho / np.trace(rho), ks[:200]), 1e-10)


@pytest.mark.slow
def test_three_entangled_qubits_against_dense_matrices():
    magic, zero = (ops.GKP([math.pi / 2, math.pi / 4], 0.2), 0), (ops.GKP([0, 0], 0.15), 2)
    found = gkp.joint_probabilities(state(3, magic, *DEPHASED, zero, *GATES), (0, 1, 2), "XXX")
    # After the gates, the three momenta are these combinations of (q0, p0, q1, p1, q2, p2).
    rows = np.array([[0, 1, 0, -1, 0, 0], [1, 0, 1, 1, 1, 0], [1, -1, 1, 1, 0, 1]])
    odd = np.arange(-15, 16, 2)
    harmonics = np.stack(np.meshgrid(odd, odd, odd), axis=-1).reshape(-1, 3)
    terms = (2 / np.pi * (-1.0) ** ((abs(harmonics) - 1) // 2) / abs(harmonics)).prod(axis=1)
    given = (math.pi / 2, math.pi / 4, 0.2), (1.1, 0.7, 0.1, 0.003), (0, 0, 0.15)
    for pair, parameters in zip(np.hsplit(harmonics @ rows, 3), given, strict=True):
        ks, which = np.unique(pair, axis=0, return_inverse=True)
        ks = ks * math.sqrt(math.pi / 2)
        values = characteristic(grid_state(*parameters), ks) * (np.hypot(*ks.T) < 20)
        terms = terms * values[which.ravel()]
    close((found * (-1) ** np.indices((2, 2, 2)).sum(axis=0)).sum(), terms.sum().real, 1e-9)


@pytest.mark.slow
def test_a_magic_state_a_dephased_state_and_bred_cats():
    steps = [(ops.GKP([math.pi / 2, math.pi / 4], 0.2), 0), *DEPHASED]
    for mode in range(2, 6):
        cat = ops.Catstate(math.sqrt(2 * math.pi) * math.exp(1.2))
        steps += [(cat, mode), (ops.Sgate(1.2), mode), (ops.LossChannel(0.97), mode)]
    for pair in (2, 3), (4, 5), (2, 4):
        steps += [(ops.BSgate(), pair), (ops.MeasureHomodyne(math.pi / 2, select=0), pair[1])]
    found = state(6, *steps, *GATES)
    joint, edges = gkp.joint_probabilities(found, (0, 1, 2), "XXX"), math.sqrt(2 * math.pi)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    points = edges * (np.arange(-40, 41, 2)[:, None] + nodes / 2)
    for mode in range(3):
        zero = found.marginal(mode, points.ravel(), math.pi / 2).reshape(points.shape) @ weights
        close(joint.take(0, axis=mode).sum(), zero.sum() * edges / 2, 1e-9)
        close(joint.take(0, axis=mode).sum(), gkp.pauli_probabilities(found, mode, "X")[0], 1e-12)


@pytest.mark.parametrize(
    "directions", [np.eye(2), [[0, 1], [-1, 0]], [[0, 0], [0, 1]], [[1, 0], [0.1, 1]]]
)
def test_a_grid_state_has_the_characteristic_function_of_its_terms_on_a_large_grid(directions):
    (source,) = state(1, (ops.GKP([1.1, 0.7], 0.05), 0))._view().sources
    axes = np.linspace(0, 3, 151), np.linspace(-3, 3, 301)
    first, second = map(np.outer, axes, directions)
    points = (first[::10, None] + second[::10]).reshape(-1, 2)
    values = source.density.characteristic_on_grid(first, second)
    close(values[::10, ::10].ravel(), source.density.characteristic(points), 1e-13)
