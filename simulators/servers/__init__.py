"""The simulated plant on loopback, behind the protocols that its devices speak."""
