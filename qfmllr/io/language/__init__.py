"""Lexicons, lists of words and language models."""
