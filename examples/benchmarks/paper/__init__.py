"""The result tables of Mendes, Scharth and Kohn, one command each."""
