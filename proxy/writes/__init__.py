"""Writes that select by the current form, or by `->` rules.

An update is two steps: a selected document is made current, then the client's own statement is sent with a guard that
the document still is. Only the second changes what the twin holds, so the proxy may die between them.
"""
