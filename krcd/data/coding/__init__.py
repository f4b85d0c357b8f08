"""From the terms to numeric columns on the rows used."""
