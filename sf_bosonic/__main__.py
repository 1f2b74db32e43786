"""``python -m sf_bosonic`` is the ``sf-bosonic`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
