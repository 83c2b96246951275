"""Fluid properties and heat-transfer relations."""
