"""The bundled drivers. The controller finds them through entry points."""
