"""How rows and members are split over ranks, and what travels between them."""
