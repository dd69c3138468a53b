"""Rows that stay in a torch `Dataset`. The readers import these only when they meet one."""
