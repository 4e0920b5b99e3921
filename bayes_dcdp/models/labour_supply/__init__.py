"""Attanasio, Levell, Low and Sánchez-Marcos (2018): women's labour supply elasticities."""
