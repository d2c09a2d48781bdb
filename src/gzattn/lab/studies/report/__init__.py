"""What is shown of a study: its cost beforehand, and its tables and figures afterwards."""
