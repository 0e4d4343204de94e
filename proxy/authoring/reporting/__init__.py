"""`mongoreason report`: gathering the figures of one collection, and drawing them as an HTML page."""
