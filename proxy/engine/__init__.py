"""Planning a reasoning read and running it: directly on the client's connection, or fanned out and merged."""
