"""Entry and exit in oligopoly: Aguirregabiria and Mira (2007); Dearing and Blevins (2023)."""
