"""Every route of every job is forced, on each input that asks for that job, against references.

The references are dense kets in the Fock basis. A route that no input reaches fails the test.
"""

import math
from contextlib import suppress
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pytest
import references as ref
import strawberryfields as sf
from helpers import close, counts_follow, run
from nonlinear_recipes import Nonlinear
from scipy.integrate import simpson

import sf_bosonic
from sf_bosonic.core.model.routing import JOBS, barred, forced, recorded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ATOL = 2e-8
X = np.linspace(-3, 3, 4)
KET = np.array([0.6, 0.48j, 0.64])
SNAP = np.diag(np.exp(1j * np.arange(3.0) ** 3))
METHOD = {}


class Dense(Nonlinear):
    def GKPState(self, amplitudes, epsilon, mode):
        self.Ket(ref.gkp_ket(amplitudes, epsilon, 75), mode)

    def MeasureProjector(self, ket, found, mode):
        size = max(self._size(mode), len(ket))
        element = ref.projector(np.pad(ket, (0, size - len(ket))))
        self.measure(element if found else np.eye(size) - element, mode)

    def Kraus(self, operators, mode):
        """One operator, on a state that lies within its levels."""
        size, levels = self._size(mode), len(operators[0])
        matrix = np.pad(operators[0], (0, max(size - levels, 0)))[:size, :size]
        self.kets = np.moveaxis(np.tensordot(matrix, self.kets, (1, mode + 1)), 0, mode + 1)

    def density(self, mode, points, phi=0.0):
        size = self._size(mode)
        waves = ref.hermite_functions(size, points).T * np.exp(-1j * phi * np.arange(size))
        return ((waves @ self.reduced_dm(mode, size)) * waves.conj()).sum(axis=1).real

    def wigner(self, mode, points):
        weights, kets = np.linalg.eigh(self.reduced_dm(mode, self._size(mode)))
        pairs = zip(weights, kets.T, strict=True)
        return sum(w * ref.wigner_of_ket(ket, points, points) for w, ket in pairs if w > 1e-12)

    def probabilities(self, cutoff=None):
        table = (np.abs(self.kets) ** 2).sum(axis=0)
        return np.pad(table, (0, cutoff))[(slice(cutoff),) * table.ndim] if cutoff else table

    def mean_of(self, function):
        table = self.probabilities()
        return float((table * function(np.indices(table.shape))).sum())


def operation(name, arguments):
    kind = getattr(sf_bosonic.ops, name, None) or getattr(sf.ops, name)
    if name == "MeasureProjector":
        return kind(run(1, (sf.ops.Ket(arguments[0]), 0)).state, select=arguments[1])
    if name.startswith("Measure"):
        return kind(*arguments[:-1], select=arguments[-1])
    return kind(*arguments)


def mixed(*steps):
    return [*steps, ("BSgate", (0.7, 0.3), (0, 1))]


CAT = mixed(("Catstate", (1.0, 0.2, 0), 0), ("Squeezed", (0.2, 0.5), 1))
CATS = mixed(("Catstate", (1.0, 0.2, 0), 0), ("Catstate", (0.7, 1.0, 1), 1))
PHOTONS = mixed(("Ket", (KET,), 0), ("Fock", (1,), 1))
CAT_AND_PHOTON = mixed(("Catstate", (1.0, 0.2, 1), 0), ("Fock", (1,), 1))
GRIDS = [("GKPState", ([1, 0], 0.35), 0), ("GKPState", ([1, 1], 0.35), 1)]
GRIDS += [("BSgate", (math.pi / 4, 0), (0, 1))]
STATES = {
    "cats": CATS,
    "lossy cat": [*CAT, ("LossChannel", (0.8,), 0)],
    "photons": PHOTONS,
    "lossy photons": [*PHOTONS, ("LossChannel", (0.8,), 0), ("Dgate", (0.3, 1.0), 1)],
    "cat and photon": CAT_AND_PHOTON,
    "ket": [("Ket", (KET,), 0), ("Sgate", (0.2, 0.4), 0)],
    "grid": GRIDS[:1],
    "grids": GRIDS,
}
GAUSSIAN = mixed(("Squeezed", (0.3, 0.2), 0))
CIRCUITS = {
    "homodyne on a Gaussian": [*GAUSSIAN, ("MeasureHomodyne", (0.3, 0.4), 1), ("Kgate", (0.3,), 0)],
    "homodyne on cats": [*CATS, ("MeasureHomodyne", (0.3, 0.4), 1)],
    "homodyne on grids": [*GRIDS, ("MeasureHomodyne", (0, 0.4), 1)],
    "homodyne on a photon": [*CAT_AND_PHOTON, ("MeasureHomodyne", (0.3, 0.4), 1)],
    "heterodyne on all": [("Catstate", (1.0, 0.2, 0), 1), ("MeasureHeterodyne", (0.3 + 0.2j,), 1)],
    "count on photons": [*PHOTONS, ("MeasureFock", (1,), 1)],
    "count on a cat": [*CAT, ("MeasureFock", (2,), 1)],
    "no count on cats": [*CATS, ("MeasureFock", (0,), 1)],
    "counts on all": [*PHOTONS, ("MeasureFock", (2,), 0), ("MeasureFock", (1,), 1)],
    "click on a cat": [*CAT, ("MeasureThreshold", (1,), 1)],
    "click on photons": [*CAT_AND_PHOTON, ("MeasureThreshold", (1,), 1)],
    "no click": [*CAT, ("MeasureThreshold", (0,), 1)],
    "clicks on all": [*CAT, ("MeasureThreshold", (0,), 0), ("MeasureThreshold", (1,), 1)],
    "clicks on all photons": [*PHOTONS, *(("MeasureThreshold", (1,), mode) for mode in (0, 1))],
    "click on a Gaussian": [*GAUSSIAN, ("MeasureThreshold", (1,), 1)],
    "clicks on a Gaussian": [*GAUSSIAN, *(("MeasureThreshold", (1,), mode) for mode in (0, 1))],
    "multiplexed cat": [*CAT, ("MeasureClicks", (3, 1), 1)],
    "multiplexed photons": [*PHOTONS, ("MeasureClicks", (3, 2), 1)],
    "window": [*PHOTONS, ("MeasureWindow", (0.2, -0.5, 1.0, 1), 1)],
    "rejection": [*CAT, ("MeasureProjector", (KET[:1] / KET[0], 0), 1)],
    "subtraction": [*CAT, ("SubtractPhoton", (1,), 0)],
    "Kerr on a cat": [("Catstate", (1.0, 0.2, 0), 0), ("Kgate", (math.pi / 3,), 0)],
    "Kerr on photons": [*PHOTONS, ("Kgate", (0.3,), 0)],
    "Kerr on an entangled cat": [*mixed(CAT[0]), ("Kgate", (0.3,), 0)],
    "Kerr beside an outcome": [
        *[("CXgate", (0.2,), modes) for modes in [(0, 1), (2, 1)]],
        *[("MeasureHomodyne", (0, 0.4), 2), ("Kgate", (0.3,), 0)],
    ],
    "Kraus": [("Ket", (KET,), 0), ("Kraus", ([SNAP],), 0)],
    "dephasing": [("Coherent", (0.8, 0.3), 0), ("Dephasing", (0.1,), 0)],
    "cubic gate": [("Fock", (1,), 0), ("Vgate", (0.02,), 0)],
}
RECIPES = STATES | CIRCUITS | {"split grid": mixed(GRIDS[0]), "Gaussian": GAUSSIAN}
# As Gaussian terms this would have tens of millions, so only its own route is forced on it.
RECIPES["Bell measurement"] = [
    *[("Ket", (KET,), 0), ("Fock", (1,), 1), ("Catstate", (0.5, 0.2, 0), 2)],
    *[("BSgate", (0.7, 0), (0, 1)), ("LossChannel", (0.9,), 1), ("BSgate", (0.8, 0), (1, 2))],
    *[("MeasureHomodyne", (0, 0.4), 1), ("MeasureHomodyne", (math.pi / 2, -0.3), 2)],
]


def modes_of(name):
    return 1 + max(np.max(step[2]) for step in RECIPES[name])


def result(name, *more, **options):
    steps = [(operation(kind, arguments), modes) for kind, arguments, modes in RECIPES[name]]
    return run(modes_of(name), *steps, *more, **options, **METHOD)


@cache
def reference(name, *more):
    dense = Dense(modes_of(name))
    for step in (*RECIPES[name], *more):
        dense.apply(*step)
    return dense


def product_moments(dense):
    mean, square = (dense.mean_of(lambda n, k=k: n.prod(axis=0) ** k) for k in (1, 2))
    return per_range(mean, square - mean**2)


def per_range(mean, variance):
    """An error in the probabilities grows with the range of what is averaged."""
    return mean, variance / (1 + variance)


def overlap_with_coherent(dense, alpha):
    kets = dense.kets
    for size in kets.shape[:0:-1]:
        kets = kets @ ref.coherent_ket(alpha, size).conj()
    return np.vdot(kets, kets).real


READOUTS = {
    "marginal": (lambda s: s.marginal(0, X, 0.4), lambda r: r.density(0, X, 0.4)),
    "wigner": (lambda s: s.wigner(0, X, X), lambda r: r.wigner(0, X)),
    "purity": (lambda s: s.purity(), Dense.purity),
    "parity": (
        lambda s: s.parity_expectation(range(s.num_modes)),
        lambda r: r.mean_of(lambda n: (-1) ** n.sum(axis=0)),
    ),
    "coherent": (
        lambda s: s.fidelity_coherent([0.3j] * s.num_modes),
        lambda r: overlap_with_coherent(r, 0.3j),
    ),
    "matrix": (lambda s: s.reduced_dm(0, cutoff=4), lambda r: r.reduced_dm(0, 4)),
    "probabilities": (lambda s: s.all_fock_probs(cutoff=3), lambda r: r.probabilities(3)),
    "pattern": (
        lambda s: s.fock_prob([2] * s.num_modes),
        lambda r: r.probabilities(3).ravel()[-1],
    ),
    "number product": (
        lambda s: per_range(*s.number_expectation(range(s.num_modes))),
        product_moments,
    ),
}


@cache
def expected(name, readout):
    return READOUTS[readout][1](reference(name))


def check_readout(name, readout):
    close(READOUTS[readout][0](result(name).state), expected(name, readout), ATOL)


def check_circuit(name):
    state = result(name).state
    close(state.log_probability, reference(name).log_probability, ATOL)
    close(state.reduced_dm(0, cutoff=4), expected(name, "matrix"), ATOL)


def check_homodyne(name, shots):
    """Each outcome, given those before it, is the quantile of one of the seed's uniform numbers."""
    samples = result(name, (sf.ops.MeasureX, 1), (sf.ops.MeasureX, 0), shots=shots, seed=5).samples
    levels = []
    for second, first in samples.tolist():
        after = reference(name, ("MeasureHomodyne", (0, round(first, 8)), 1))
        for dense, mode, value in (reference(name), 1, first), (after, 0, second):
            points = np.linspace(value, 25, 4001)
            levels.append(simpson(dense.density(mode, points), x=points))
    close(sorted(levels), sorted(np.random.default_rng(5).random(len(levels))), 1e-6)


def check_sampled_state(name):
    outcome = result(name, (sf.ops.MeasureX, 1), seed=2)
    dense = reference(name, ("MeasureHomodyne", (0, round(outcome.samples[0, 0], 10)), 1))
    close(outcome.state.marginal(0, X, 0.4), dense.density(0, X, 0.4), ATOL)
    close(outcome.state.log_probability, dense.log_probability, ATOL)


def check_counts(name, clicks):
    measure = sf.ops.MeasureThreshold() if clicks else sf.ops.MeasureFock()
    table = reference(name).probabilities()
    if clicks:
        table = np.add.reduceat(np.add.reduceat(table, [0, 1]), [0, 1], axis=1)
    counts_follow(result(name, (measure, (0, 1)), shots=2000, seed=1).samples, table)


def check_fine_grid(name):
    points = np.linspace(-3, 3, 61)
    found = result(name).state.wigner(0, points, points)
    close(found[::20, ::20], expected(name, "wigner"), ATOL)


def check_characteristic():
    """Frequencies that span all four quadratures of a ket."""
    ks, ket = np.sin(np.arange(12.0) ** 2).reshape(3, 4), np.array([[0.6, 0], [0, 0.8]])
    state = run(2, (sf.ops.Ket(ket), (0, 1)), **METHOD).state
    # <m|D|n> for at most one photon, with D = exp(i k . x) and alpha = i k_x - k_p.
    first, second = (1j * ks[:, mode] - ks[:, mode + 1] for mode in (0, 2))
    both = (1 - abs(first) ** 2) * (1 - abs(second) ** 2)
    exact = (0.36 + 0.64 * both + 0.96 * (first * second).real) * np.exp(-(ks**2).sum(axis=1) / 2)
    close(state.characteristic([0, 1], ks), exact, ATOL)


def check_matrix_of_all(name):
    kets = np.pad(reference(name).kets, [(0, 0), (0, 4), (0, 4)])[:, :4, :4]
    close(result(name).state.dm(cutoff=4), np.einsum("kac,kbd->abcd", kets, kets.conj()), ATOL)


def check_characteristic_of_a_mode(name):
    ks, points = 2 * np.sin(np.arange(8.0) ** 2).reshape(4, 2), np.linspace(-25, 25, 501)
    exact = [
        reference(name).density(0, points, math.atan2(p, q))
        @ np.exp(1j * math.hypot(q, p) * points)
        for q, p in ks
    ]
    close(result(name).state.characteristic(0, ks), 0.1 * np.array(exact), ATOL)


def check_mixture(name):
    """A state of the other method, as the input of this one."""
    with patch.dict(METHOD, method="auto"), barred("dense"):
        source = result(name).state
    state = run(2, (sf_bosonic.ops.Mixture(source), (0, 1)), **METHOD).state
    close(state.reduced_dm(0, cutoff=4), expected(name, "matrix"), ATOL)


def check_mixed_fidelity(name):
    """A state's fidelity with itself."""
    close(result(name).state.fidelity(result(name).state, 0), 1, 1e-6)


def check_forced(job, route, name):
    """For the jobs that small inputs ask for only by way of this route."""
    with forced(job, route):
        check_circuit(name)


def without_dense(check):
    with barred("dense", "moment function"):
        check()


def with_dense(check):
    with patch.dict(METHOD, method="fock"):
        check()


def with_both(check):
    check()


OF_SOURCES = [
    *(partial(check_readout, name, readout) for name in STATES for readout in READOUTS),
    *(partial(check_circuit, name) for name in CIRCUITS),
    *(partial(check_homodyne, name, 2) for name in ("cats", "photons", "split grid")),
    *(partial(check_homodyne, name, 1) for name in ("split grid", "grids")),
    *(partial(check_sampled_state, name) for name in ("split grid", "grids", "cats")),
    partial(check_forced, "after values", "convert to terms", "homodyne on a photon"),
    partial(check_forced, "after values", "Bell measurement by axes", "Bell measurement"),
    partial(check_fine_grid, "grid"),
    partial(check_characteristic),
    *(partial(check_characteristic_of_a_mode, name) for name in STATES),
    *(partial(check_matrix_of_all, name) for name in ("Gaussian", "cats", "lossy cat")),
    partial(check_counts, "Gaussian", 1),
    partial(check_forced, "dephasing", "kets", "dephasing"),
    partial(check_forced, "recount", "Fock basis", "count on photons"),
    *(partial(check_counts, name, clicks) for name in ("cats", "photons") for clicks in (0, 1)),
]
DENSE = [
    *(partial(check_readout, name, each) for name in ("lossy photons", "ket") for each in READOUTS),
    *(partial(check_circuit, name) for name in CIRCUITS),
    partial(check_homodyne, "photons", 2),
    partial(check_sampled_state, "cats"),
    partial(check_characteristic),
    partial(check_characteristic_of_a_mode, "lossy photons"),
    partial(check_matrix_of_all, "lossy cat"),
    partial(check_mixed_fidelity, "dephasing"),
    *(partial(check_counts, "cats", clicks) for clicks in (0, 1)),
    *(partial(check_mixture, name) for name in ("cats", "photons", "lossy cat", "Gaussian")),
]
BY_METHOD = [
    [partial(without_dense, check) for check in OF_SOURCES],
    [partial(with_dense, check) for check in DENSE],
    [partial(with_both, partial(check_circuit, name)) for name in CIRCUITS],
    [partial(check_readout, name, each) for name in ("cats", "lossy photons") for each in READOUTS],
]
CHECKS = [check for checks in BY_METHOD for check in checks]


def name_of(check):
    if not isinstance(check, partial):
        return str(check)
    return " ".join([check.func.__name__, *map(name_of, check.args)])


@pytest.mark.parametrize("check", CHECKS, ids=name_of)
def test_the_route_that_is_chosen_is_right(check):
    check()


@cache
def jobs_of(check):
    """None if it fails, which the test above reports."""
    with suppress(Exception), recorded() as ran:
        check()
        return {job for job, _ in ran}
    return set()


def every_route():
    sf_bosonic.BosonicBackend  # The table is filled in when the backend is first imported.
    return [(name, route) for name, job in JOBS.items() for route in job.routes]


def test_every_job_has_a_route():
    assert {job for job, _ in every_route()} == set(JOBS)


def is_reached(job, route, checks):
    reached = set()
    for check in (check for check in checks if job in jobs_of(check)):
        with forced(job, route), recorded() as ran:
            try:
                check()
            except sf_bosonic.PrecisionWarning:
                continue  # It has said that it cannot do this input, which then does not count.
            except Exception as error:
                raise AssertionError(name_of(check)) from error
        reached.update(ran)
    return (job, route) in reached


@pytest.mark.parametrize("job, route", every_route())
def test_a_forced_route_is_right_and_is_reached(job, route):
    """On all inputs of the first method that reaches it."""
    assert any(is_reached(job, route, checks) for checks in BY_METHOD)
