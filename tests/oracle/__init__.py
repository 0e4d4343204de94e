"""Random rules, documents and queries, and their answers by the forward chase."""
