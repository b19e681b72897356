"""The answers that hosts record, and the feedback on them. No call reads more rows than it returns or changes."""
