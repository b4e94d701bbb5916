"""Aligning or decoding an utterance under a system."""
