"""One file for each form of move that is more than a body and a head.

Each holds the form's aggregation expression, what a filter on stored keys can say of it, and its part in the proof that
moves settle. `firing.py`, `candidates.py` and `settling.py` put these together.
"""
