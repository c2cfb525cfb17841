"""What any system is made of: runs, scenarios, quantities, and how a log becomes runs."""
