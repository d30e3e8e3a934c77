"""Compiled access to the costs of a graph of any form, above all to the cheapest of a row."""
