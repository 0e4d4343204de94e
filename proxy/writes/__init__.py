"""Writes that select by the current form, or by `->` rules.

All that precedes the client's statement is safe to repeat: a read of the documents that it selects, and a write that
makes them current. The statement then goes to MongoDB in the client's own command, with only its filter changed. It has
a guard, so that it never changes a document in an old form, and whenever a guard turns one away, the proxy can tell
which.
"""
