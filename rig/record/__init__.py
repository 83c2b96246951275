"""Run folders, exports, and readers of other loggers' files."""
