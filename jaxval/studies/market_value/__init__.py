"""What a MWh from a wind or solar site earns, after Elberg and Hagspiel (2015)."""
