"""How each kind of statement is written under `--store`."""
