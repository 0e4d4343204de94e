"""Keeping a moved key unique over current forms.

MongoDB's index guards the documents whose key is at its current place. Two rules make that enough:

1. Before a write gives a document a key, any outdated document that holds the same key is made current. MongoDB then
   refuses the duplicate itself, atomically and with its own error.
2. No write stores a unique key in an old form. So the outdated holders only ever become fewer, and no client on any
   proxy can add one between another's two steps.
"""
