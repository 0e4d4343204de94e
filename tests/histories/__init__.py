"""Seeded clients work at once and record a history, which a separate checker judges. See docs/testing.md.

`tables` lists what a trial draws from, `workloads` holds the clients, `trials` runs them, and `checker` judges.
"""
