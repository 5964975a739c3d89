"""Estimators of the unlensed field, of φ and of r."""
