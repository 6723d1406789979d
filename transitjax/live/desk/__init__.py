"""What a dispatcher does and keeps: the log of orders, a shift's figures, and responses to incidents."""
