"""The panes of the page. Each sets out what a command finds, as HTML."""
