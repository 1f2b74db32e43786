"""How large a script may be. Each limit is far above real use, and stops a typo from running on."""

# A 216-mode interferometer, the size of Borealis, is 2 MB as a matrix and 47,000 gates compiled.
MAX_BYTES = 20_000_000
MAX_OPERATIONS = 1_000_000
MAX_MODES = 10_000
MAX_PARAMETERS = 100_000

# Numbers, names and operators evaluated, with loops and includes written out.
MAX_WORK = 20_000_000
# The same count for one expression in parameters or outcomes.
MAX_EXPRESSION = 10_000

# SymPy recurses about five times for each level, and Python allows a thousand calls.
MAX_NESTING = 40
MAX_EXPRESSION_DEPTH = 130

MAX_INCLUDE_DEPTH = 16
MAX_INCLUDES = 10_000


class LimitError(ValueError):
    """A script is too large, as opposed to mistaken."""


def check(count: int, limit: int, what: str) -> None:
    """Refuse a ``count`` of ``what`` that is past ``limit``."""
    if count > limit:
        raise LimitError(f"more than the limit of {limit:,} {what}")


def check_work(work: int) -> None:
    """Refuse a script that takes too long to evaluate."""
    check(work, MAX_WORK, "values and operators, written out")


def check_mode(mode: int) -> None:
    """Refuse a mode that no script may have."""
    if not 0 <= mode < MAX_MODES:
        raise ValueError(f"modes must be from 0 to the limit of {MAX_MODES - 1:,}, not {mode}")
