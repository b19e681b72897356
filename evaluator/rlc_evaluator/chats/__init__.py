"""Chat logs and fine-tuning files: their messages, the replies that are marked wrong, and an example for each reply."""
