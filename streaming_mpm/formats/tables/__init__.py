"""Stages from CSV files: edge tables, labelled matrices and tracks. Only this needs pandas."""
