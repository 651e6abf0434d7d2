"""Figures and notebook summaries. They take records, tables and arrays, and import no caller."""
