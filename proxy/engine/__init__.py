"""Answering a read: bind its names, plan it by a list of passes, and run the resulting tree of operators."""
