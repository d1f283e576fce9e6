"""From bytes to a table, whatever the kind of file."""
