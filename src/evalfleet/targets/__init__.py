"""What gives the answers: a chat model, a Python function, or a column of the dataset."""
