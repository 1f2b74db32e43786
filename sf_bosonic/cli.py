"""The ``sf-bosonic`` command."""

from __future__ import annotations

import argparse
import csv
import json
import os
import platform
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from . import __version__

_REPORTED = (
    "strawberryfields",
    "quantum-blackbird",
    "thewalrus",
    "numpy",
    "scipy",
    "numba",
    "sympy",
    "loky",
    "stim",
    "pymatching",
    "ldpc",
    "dask",
    "distributed",
    "matplotlib",
)


def _assignment(text: str) -> tuple[str, float | complex]:
    name, _, value = text.partition("=")
    try:
        number = complex(value.replace(" ", ""))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, not {text!r}") from None
    return name.strip(), number if number.imag else number.real


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sf-bosonic", description="Simulate bosonic qubits with Strawberry Fields."
    )
    parser.add_argument("--version", action="version", version=f"sf-bosonic {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    info = commands.add_parser("info", help="show versions and which backend 'bosonic' is")
    info.set_defaults(command=_info)
    run = commands.add_parser("run", help="run a Blackbird script and print its samples")
    run.set_defaults(command=_run)
    run.add_argument("file", metavar="FILE.xbb")
    run.add_argument("--shots", type=int, help="default: the script's own, or 1")
    run.add_argument("--seed", type=int, help="make the samples repeatable")
    run.add_argument(
        "--param",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="the value of {NAME} in the script; repeat for each",
    )
    run.add_argument("--format", choices=("csv", "json"), default="csv", help="default: csv")
    run.add_argument("--save-state", metavar="FILE.npz", help="save the first shot's final state")
    run.add_argument(
        "--plot", metavar="FILE.png", help="draw the final Wigner functions and samples"
    )
    return parser


def _info(_: argparse.Namespace) -> None:
    import strawberryfields as sf

    from .kernels.runtime import thread_count

    print(f"sf-bosonic {__version__}\npython {platform.python_version()}")
    for name in _REPORTED:
        try:
            print(name, metadata.version(name))
        except metadata.PackageNotFoundError:
            print(name, "not installed")
    backend = type(sf.Engine("bosonic").backend)
    hooked = "_sf_bosonic_startup" in sys.modules and os.environ.get("SF_BOSONIC") != "off"
    print(f"threads {thread_count()}\nSF_BOSONIC {os.environ.get('SF_BOSONIC', 'not set')}")
    print("start-up hook", "active" if hooked else "inactive: scripts must import sf_bosonic")
    print(f'"bosonic" resolves to {backend.__module__}.{backend.__name__}')


def _run(options: argparse.Namespace) -> None:
    import strawberryfields as sf

    from .backend import BosonicBackend
    from .plugin import scripts

    targets = list(filter(None, (options.save_state, options.plot)))
    if len({Path(target).resolve() for target in targets}) < len(targets):
        raise ValueError(
            f"--save-state and --plot both name {options.plot}: give each its own file"
        )
    for target in targets:
        if not Path(target).parent.is_dir():
            raise ValueError(f"cannot write {target}: its folder does not exist")
        if Path(target).resolve() == Path(options.file).resolve():
            raise ValueError(f"cannot write {target}: it is the script itself")
    if options.plot:
        from . import plot
    program = scripts.load(sf.load, options.file)
    values = dict(options.param)
    arrays = program.parameters if isinstance(program, sf.TDMProgram) else {}
    needed = program.free_params.keys() - arrays.keys()
    if unknown := values.keys() - needed:
        raise ValueError(f"the script has no parameter {min(unknown)}, only {sorted(needed)}")
    if missing := needed - values.keys():
        name = min(missing)
        raise ValueError(f"the script needs a value for {{{name}}}: add --param {name}=VALUE")
    seed = {} if options.seed is None else {"seed": options.seed}
    shots = {} if options.shots is None else {"shots": options.shots}
    engine = sf.Engine(BosonicBackend(), backend_options=program.backend_options | seed)
    result = engine.run(program, args=values, **shots)

    columns = _columns(result)
    if options.format == "json":
        samples = {name: column.tolist() for name, column in columns.items()}
        print(json.dumps({"hbar": result.state.hbar, "samples": samples}))
    elif columns:
        _print_csv(columns)
    else:
        _print_summary(result.state)
    if options.save_state:
        result.state.save(options.save_state)
    if options.plot:
        plot._overview(result.state, columns).savefig(options.plot, dpi=150)


def _columns(result: Any) -> dict[str, Any]:
    """Every outcome: q0, then q0_2 for a mode's second measurement; complex ones in two parts."""
    columns: dict[str, Any] = {}
    for prefix, by_mode in (("q", result.samples_dict), ("ancilla", result.ancillae_samples)):
        for mode, series in sorted(by_mode.items()):
            is_by_time_bin = isinstance(series, np.ndarray)
            for number, values in enumerate(series.T if is_by_time_bin else series, 1):
                name = f"{prefix}{mode}" if number == 1 else f"{prefix}{mode}_{number}"
                values = np.atleast_1d(values)
                if np.iscomplexobj(values):
                    columns |= {f"{name}_re": values.real, f"{name}_im": values.imag}
                else:
                    columns[name] = values
    return columns


def _print_csv(columns: dict[str, Any]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(values.tolist() for values in columns.values()), strict=True))


def _print_summary(state: Any) -> None:
    """With nothing measured, the moments of each mode."""
    modes = range(state.num_modes)
    x, p = ([state.quad_expectation(mode, phi) for mode in modes] for phi in (0, np.pi / 2))
    table = [(*x[mode], *p[mode], state.mean_photon(mode)[0]) for mode in modes]
    names = ("mean_x", "variance_x", "mean_p", "variance_p", "mean_photons")
    labels = np.array(list(state.mode_names.values()))
    _print_csv({"mode": labels, **dict(zip(names, np.array(table).T, strict=False))})


def _describe(error: BaseException, script: str | None) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if script is None or hasattr(error, "place"):
        return str(error)
    line = getattr(error, "line", None)
    return f"{script}{'' if line is None else f':{line}'}: {error}"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the ``sf-bosonic`` command.

    ``info`` prints versions and which backend "bosonic" is. ``run FILE.xbb`` runs a Blackbird
    script and prints a row for each shot and a column for each outcome, in units where vacuum has
    variance hbar / 2; with nothing measured, a row of moments for each mode. Its options are
    ``--shots N``, ``--seed N``, ``--param NAME=VALUE``, ``--format csv|json``,
    ``--save-state FILE`` and ``--plot FILE``.

    Args:
        arguments: the words after the command's name; by default ``sys.argv[1:]``

    Returns:
        the exit status: 0, or 1 after an error, which is printed with its file and line; 130
        after Ctrl-C, and 141 if the output was closed

    Raises:
        SystemExit: after ``--help`` or ``--version``, or with status 2 for wrong arguments

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     script = Path(folder, "photon.xbb")
    ...     _ = script.write_text("name photon\\nversion 1.0\\nFock(1) | 0\\nMeasureFock() | 0")
    ...     main(["run", str(script), "--shots", "2", "--seed", "1"])
    q0
    1
    1
    0
    """
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"sf-bosonic: warning: {message}", file=sys.stderr
            )
            options.command(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        cause = _describe(error, getattr(options, "file", None))
        print(f"sf-bosonic: error: {cause}", file=sys.stderr)
        return 1
    return 0
