"""Running a program over many trials. This layer knows no mathematics."""
