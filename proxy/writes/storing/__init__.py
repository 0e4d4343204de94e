"""Writes under `--store N`, which leave version N's form whatever version their client sees.

A document goes from one stored state to the next in a single statement, so an application on MongoDB itself, its unique
indexes and its validators never meet the client's form. An update of keys that are only renamed is translated. For any
other, the proxy works out the new document and writes it if the keys that it read are still the same. Either statement
travels in the client's own command, so write concerns, transactions and retries remain MongoDB's affair.
"""
