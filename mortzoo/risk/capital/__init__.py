"""A book's payments, liabilities and capital under a fit."""
