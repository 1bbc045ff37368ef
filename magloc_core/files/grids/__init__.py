"""Any file as headed columns of cells: text, workbooks, and containers of arrays."""
