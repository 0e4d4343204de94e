"""The wire-protocol proxy and the command line. Internal: not a public API."""
