"""meterhub in a full ARM guest. See README.md."""
