"""The values of annuities and insurances, and their laws."""
