"""The same jobs on other simulators, for those that can be imported. See ``workloads.py``."""

import itertools

import numpy as np
from thewalrus import symplectic
from workloads import GRID, HERALD, cat_angles, epsilon, herald_parts


def by_name(wigner, shots, two_gkp, cats):
    return {
        "wigner": wigner,
        "wigner, Pgate": lambda repeat, check=False: wigner(repeat, shear=1),
        "shots": shots,
        "two-gkp": two_gkp,
        "cats": cats,
    }


def deepquantum_jobs():
    import deepquantum as dq
    import torch

    def circuit(modes):
        return dq.QumodeCircuit(modes, init_state="vac", backend="bosonic")

    def gkp_circuit(modes, repeat):
        built = circuit(modes)
        for mode in range(modes):
            built.gkp(mode, theta=0.0, phi=0.0, amp_cutoff=1e-12, epsilon=epsilon(repeat))
        return built

    def finished(built):
        return dq.BosonicState(built.to(torch.double)(), built.nmode)

    def wigner(repeat, check=False, shear=0):
        built = gkp_circuit(1, repeat)
        built.qp(0, float(shear))  # With no gate at all, it fails in double precision.
        return finished(built).wigner(0, 10, 10, 400, plot=False, normalize=False)[0].numpy().T

    def shots(repeat, check=False):
        built = gkp_circuit(1, repeat)
        built.ps(0, -0.3 * repeat)
        built.homodyne(0, 0.0)
        finished(built)
        return built.measure_homodyne(shots=2000).numpy().ravel()

    def two_gkp(repeat, check=False):
        """It cannot post-select, and its marginal is left out, which only favours it."""
        built = gkp_circuit(2, repeat)
        built.cz([0, 1], 1.0)
        built.homodyne_p(0)
        finished(built)
        built.measure_homodyne(shots=1)

    def cats(repeat, check=False):
        built = circuit(8)
        for mode in range(8):
            built.cat(mode, r=2 + 1e-3 * repeat, theta=0.0, p=0)
        for first, theta in enumerate(cat_angles(repeat)):
            built.bs([first, first + 1], [theta, 0.0])
            built.loss_t(first, 0.98)
            built.loss_t(first + 1, 0.98)
        return finished(built).marginal(7, xrange=10, npoints=400, plot=False)[0].numpy()

    return by_name(wigner, shots, two_gkp, cats)


def lcg_plus_jobs():
    from lcg_plus import base
    from lcg_plus.states.from_sf import prepare_gkp_bosonic

    base.it = itertools  # Its add_state lacks this import.

    def from_terms(means, covs, log_weights):
        state = base.State(1)
        state.update_data((means, covs, log_weights, len(log_weights)))
        return state

    def gkp(repeat):
        state = prepare_gkp_bosonic([0, 0], epsilon(repeat))
        return from_terms(state.means, state.covs[:1], state.log_weights)

    def apply(state, matrix, modes):
        whole = symplectic.expand(matrix, modes, state.num_modes)
        state.apply_symplectic(symplectic.xxpp_to_xpxp(whole))

    def marginal(state, mode):
        """It has no marginal of its own, so this is the plain NumPy sum over its terms."""
        means, variance = state.means[:, 2 * mode], state.covs[0, 2 * mode, 2 * mode]
        total = sum(
            np.exp(
                state.log_weights[block] - (GRID[:, None] - means[block]) ** 2 / (2 * variance)
            ).sum(1)
            for block in np.array_split(np.arange(len(means)), len(means) // 256 + 1)
        )
        return (total / np.exp(state.log_weights).sum()).real / np.sqrt(2 * np.pi * variance.real)

    def wigner(repeat, check=False, shear=0):
        state = gkp(repeat)
        apply(state, np.array([[1, 0], [shear, 1]]), 0)
        return state.get_wigner_bosonic(GRID, -GRID).real

    def shots(repeat, check=False):
        state = gkp(repeat)
        apply(state, symplectic.rotation(-0.3 * repeat), 0)
        return state.sample_dyne([0], shots=2000)[0].ravel()

    def two_gkp(repeat, check=False):
        """The outcome is fixed, not sampled, which only favours it."""
        state = gkp(repeat)
        state.add_state(gkp(repeat))
        apply(state, np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0], [1, 0, 0, 1]]), [0, 1])
        state.post_select_homodyne(0, np.pi / 2, 0.2)
        return marginal(state, 0)

    def cats(repeat, check=False):
        alpha = 2 + 1e-3 * repeat
        means = 2 * alpha * np.array([[1, 0], [-1, 0], [0, -1j], [0, 1j]])
        logs = -2 * alpha**2 * np.array([0, 0, 1, 1]) + 0j
        state = from_terms(means, np.eye(2), logs)
        for _ in range(7):
            state.add_state(from_terms(means, np.eye(2), logs))
        for first, theta in enumerate(cat_angles(repeat)):
            apply(state, symplectic.beam_splitter(theta, 0), [first, first + 1])
            state.apply_loss(np.where(np.isin(range(8), [first, first + 1]), 0.98, 1), np.zeros(8))
        return marginal(state, 7)

    def herald(repeat, check=False):
        squeezings, unitary = herald_parts(repeat)
        state = base.State(3)
        apply(
            state, symplectic.interferometer(unitary) @ symplectic.squeezing(squeezings), [0, 1, 2]
        )
        state.apply_loss(np.full(3, 0.95), np.zeros(3))
        for count in HERALD:
            state.post_select_fock_coherent(0, count)
        return np.real([state.norm, state.get_photon_number_moments()[0]])

    return by_name(wigner, shots, two_gkp, cats) | {"herald": herald}


JOBS = {"deepquantum": deepquantum_jobs, "lcg_plus": lcg_plus_jobs}
