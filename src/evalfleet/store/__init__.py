"""Where results are kept, and what they add up to."""
