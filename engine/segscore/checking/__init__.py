"""The checks behind `segscore check`. Each input is read as the job would, but to its end."""
