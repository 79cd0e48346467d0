"""Which nodes this one keeps links to: dialling, measuring candidates, and swapping links for better ones."""
