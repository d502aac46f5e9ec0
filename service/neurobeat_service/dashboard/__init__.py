"""The dashboard's static files, whose chart code the offline report also uses."""
