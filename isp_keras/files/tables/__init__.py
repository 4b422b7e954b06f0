"""Rows of cells, from text or a spreadsheet, and the table that they make."""
