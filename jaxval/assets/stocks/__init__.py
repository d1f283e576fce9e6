"""Gas storage and swing contracts: a stock that is filled or drawn once a day."""
