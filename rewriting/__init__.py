"""Rules, and the rewriting of MongoDB queries under them."""
