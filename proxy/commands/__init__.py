"""The commands that the proxy answers: one file for each, and the table of them in `table`."""
