"""The language server: `analysis/` over the Language Server Protocol. It needs pygls, of the extra `edit`."""
