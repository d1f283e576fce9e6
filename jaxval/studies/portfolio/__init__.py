"""The mix of wind, solar and other assets whose bad days are least bad."""
