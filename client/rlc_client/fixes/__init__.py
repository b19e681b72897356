"""Decides, on the host, which checked fix answers a question. It needs no torch and no language model."""
