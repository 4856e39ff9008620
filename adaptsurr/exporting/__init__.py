"""Fitted models for use outside Python."""
