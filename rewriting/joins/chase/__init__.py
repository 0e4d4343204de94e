"""The chase: canonical models, and whether and when it ends."""
