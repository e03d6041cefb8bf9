"""Talking to servers: what a failure means, and the LangSmith API."""
