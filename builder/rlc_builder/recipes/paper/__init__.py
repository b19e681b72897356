"""`--recipe paper`: the differences that a teacher's guidance makes to the model's states."""
