"""From a state's parameters to its mixture, with hbar = 2. Private."""
