"""Feature tables, and many members trained together by Lightning."""
