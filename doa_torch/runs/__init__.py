"""One run from its config to its folder, and the summary of a sweep."""
