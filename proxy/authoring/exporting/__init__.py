"""`mongoreason find`: taking the answer of a query away, as text or as a collection."""
