"""What words or judges a fit: its verdict, its cautions, and the likely causes of a misfit."""
