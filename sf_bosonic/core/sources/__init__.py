"""Each kind of source, and how it is joined and made smaller."""
