"""Folders of results, and the tables and pages in them."""
