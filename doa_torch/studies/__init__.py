"""The papers' tables and figures. Each takes a run's results, and gives sections for its report."""
