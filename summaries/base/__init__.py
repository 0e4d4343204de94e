"""What the rest of the summaries build on: options, decoding, threads and the snapshot that readers get."""
