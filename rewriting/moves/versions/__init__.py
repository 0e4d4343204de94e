"""Versions: the moves that give a document the form of an older release of the application."""
