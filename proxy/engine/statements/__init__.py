"""The reads that the engine answers, one file for each: how it is parsed, written as stages, and replied to."""
