"""Our own files: results, edits, protocols and the cache."""
