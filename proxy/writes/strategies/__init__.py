"""How each kind of statement is carried out: on one document, on many, in a batch, or as a delete."""
