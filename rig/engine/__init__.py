"""The scan cycle, and everything that keeps the rig safe."""
