"""How much of a teacher's return a distilled student keeps, and how long distilling takes."""
