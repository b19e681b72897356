"""The default recipe: a skill for each kind of output, with a learnt metric, entries, and terms that they share."""
