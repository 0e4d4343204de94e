"""`mongoreason paths --as`: draft rules and moves for the paths that a search found."""
