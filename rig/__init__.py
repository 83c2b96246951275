"""thermorig: a controller for thermal test rigs."""
