"""Looking at the data before a sweep: where the state goes, and what the nodes must resolve."""
