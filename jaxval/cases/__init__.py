"""Reading, checking and saving case files and results."""
