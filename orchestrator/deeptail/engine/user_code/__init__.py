"""What a user brings in Python, and how a resumed run knows it for the same."""
