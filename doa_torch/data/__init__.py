"""From files to labelled recordings."""
