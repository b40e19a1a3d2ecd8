"""Forecasts scored against years that were held out."""
