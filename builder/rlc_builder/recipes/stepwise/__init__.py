"""`--recipe stepwise`: an entry for each step, with fitted values."""
