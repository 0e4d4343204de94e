"""What plans are made from: the rules in force, collections and their indexes, and statistics."""
