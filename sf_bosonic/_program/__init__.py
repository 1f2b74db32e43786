"""The boundary with Strawberry Fields programs: units, ordering, parameters, shots. Private."""

from ..core import routes as routes  # Gives every job its routes.
