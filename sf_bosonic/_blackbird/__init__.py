"""Reading and writing Blackbird scripts. Private.

Reading goes ``text`` -> ``parser`` (with ``expressions``) -> ``expansion`` -> ``reader``, and
writing goes ``writer`` -> ``serialiser``. Blackbird's own parser is not used: it evaluates in
global state and in wrapping integers, and no bound can be put on its time.
"""

from ..core import _pickle_by_name
from . import reader, writer  # noqa: F401

_pickle_by_name()
