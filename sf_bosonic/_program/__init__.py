"""The boundary with Strawberry Fields programs: units, ordering, parameters, shots. Private."""
