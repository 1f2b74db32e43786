"""Shorthand for building and running programs."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import strawberryfields as sf
from scipy import stats
from scipy.integrate import cumulative_simpson

ROOT = Path(__file__).parents[2]
# From ROOT, a new interpreter would import the checkout, and compile its kernels a second time.
ELSEWHERE = Path(__file__).parent


def program(modes, *steps):
    """A program from (operation, modes) pairs and functions of the register."""
    built = sf.Program(modes)
    with built.context as q:
        for step in steps:
            if callable(step):
                step(q)
            else:
                step[0] | step[1]
    return built


def run(modes, *steps, shots=1, **options):
    engine = sf.Engine("bosonic", backend_options=options)
    return engine.run(program(modes, *steps), shots=shots)


def state(modes, *steps, **options):
    return run(modes, *steps, **options).state


def fock(cutoff, modes, *steps):
    engine = sf.Engine("fock", backend_options={"cutoff_dim": cutoff})
    return engine.run(program(modes, *steps)).state


def gaussian(modes, *steps):
    return sf.Engine("gaussian").run(program(modes, *steps)).state


def close(actual, expected, atol=1e-9):
    assert np.all(np.isfinite(actual))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def follows(samples, points, density):
    """A Kolmogorov-Smirnov test against a tabulated density."""
    cumulative = cumulative_simpson(density, x=points, initial=0)
    close(cumulative[-1], 1, 1e-5)
    assert stats.kstest(np.ravel(samples), lambda x: np.interp(x, points, cumulative)).pvalue > 1e-3


def counts_follow(samples, probabilities):
    """A chi-squared test of rows of whole numbers against a table of probabilities."""
    inside = (samples < probabilities.shape).all(axis=1)
    seen = np.zeros(probabilities.shape)
    np.add.at(seen, tuple(samples[inside].T), 1)
    assert not seen[probabilities < 1e-12].any()
    expected = probabilities * len(samples)
    common = expected > 5
    seen, expected = (
        np.append(x[common], len(samples) - x[common].sum() + 1) for x in (seen, expected)
    )
    assert stats.chisquare(seen, expected).pvalue > 1e-3


def python(code, *arguments, cwd=ELSEWHERE, **environment):
    """Run code in a new interpreter and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env={**os.environ, **environment},
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
