"""The block for a correlation variable under any likelihood."""
