"""`mongoreason load`: files -> text -> records -> documents -> collections, one record at a time."""
