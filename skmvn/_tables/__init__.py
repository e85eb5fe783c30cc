"""The one reader of tables, and the checks of what it has read."""
