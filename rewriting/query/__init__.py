"""The structure of filters, expressions and pipelines as a client sends them, and what each of them reads."""
