"""Parts of a declaration that expand into parameters or tables of their own."""
