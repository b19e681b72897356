"""The method itself: steps, queries, lookups, and what is added where. It is the same on every engine."""
