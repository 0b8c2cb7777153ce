"""Readers for users' OCV tables and load profiles."""
