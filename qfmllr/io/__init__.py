"""Kaldi's files: specifiers and pipes, tables, objects and models. No statistics."""
