"""What the reports of `register` and `adjust` share: a verdict, plans, tables and a record."""
