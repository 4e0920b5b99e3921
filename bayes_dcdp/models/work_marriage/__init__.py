"""Van der Klaauw (1996): women's work and marriage over the life cycle."""
