"""Reading a model's answer: where in its output it is, and what it says as the kind of thing that was asked for.

A gold tells the kind. It never tells which of several candidates is read.
"""
