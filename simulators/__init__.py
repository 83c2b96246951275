"""Plant models, faults, and servers for the real protocols."""
