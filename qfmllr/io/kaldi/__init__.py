"""Kaldi's files: specifiers, tables, objects, models, and data and language directories."""
