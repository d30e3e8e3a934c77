"""The live dashboard: a page of plain files in `static`, and the JSON that it reads."""
